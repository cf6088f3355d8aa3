"""What a column's name says about its contents."""

import re
from typing import Any


def words(name: Any) -> list[str]:
    """A name's words in lower case, whether it is written NEAR_DIST, nearDist or "near dist"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def is_total(name: str) -> bool:
    """Whether this labels a row or column of sums."""
    return "".join(words(name)) in {"total", "totals", "grandtotal", "sum", "rowsum", "colsum"}
