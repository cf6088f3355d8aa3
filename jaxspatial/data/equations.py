"""Linear equations on named parameters, as users write them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxspatial._errors import InputError, check_choice


def read_equations(pairs: Iterable[Any], names: Sequence[str], noun: str, usage: str) -> np.ndarray:
    """Rows [R, r] from `({name: coefficient, ...}, value)` pairs.

    `noun` is what to call an unknown name, and `usage` is the error for any other form.
    """
    rows = []
    try:
        for coefficients, value in pairs:
            for name, _ in coefficients.items():
                check_choice(noun, name, names)
            rows.append([*(float(coefficients.get(name, 0)) for name in names), float(value)])
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError):
        raise InputError(usage) from None
    if not np.isfinite(rows).all():
        raise InputError("The restrictions hold a missing or infinite number.")
    return np.reshape(rows, (-1, len(names) + 1))
