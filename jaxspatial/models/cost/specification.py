"""The choice of a functional form, as it is checked and stored."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxspatial._errors import InputError, check_choice, check_count
from jaxspatial.models.cost.custom import CostFunction
from jaxspatial.models.cost.form import Form, Variables
from jaxspatial.models.cost.leontief import Leontief
from jaxspatial.models.cost.translog import Translog


def specify(
    variables: Variables, form: Any, order: Any, cost_equation: Any, returns: str, has_cost: bool
) -> dict[str, Any]:
    """The choice of form, checked, as JSON can hold it."""
    if isinstance(form, CostFunction):
        if not (callable(form.cost) and isinstance(form.parameters, Mapping) and form.parameters):
            raise InputError("A CostFunction needs a function and a dict of starting values.")
        form = "custom"
    else:
        check_choice("form", form, ("generalized_leontief", "aim", "translog"))
    check_choice(
        "returns_to_scale", returns, ("flexible", "constant")[: 1 if form == "custom" else 2]
    )
    if order is not None and form != "aim":
        raise InputError("order applies to form='aim' only.")
    if cost_equation is not None and form != "translog":
        raise InputError("cost_equation applies to form='translog' only.")
    if cost_equation and not has_cost:
        raise InputError("cost_equation=True needs cost= beside shares=.")
    return {
        "form": form,
        **dataclasses.asdict(variables),
        "prices": list(variables.prices),
        "order": check_count("order", 2 if order is None else order) if form == "aim" else 1,
        "cost_equation": has_cost if cost_equation is None else bool(cost_equation),
        "flexible": returns == "flexible",
    }


def built_in_form(spec: Mapping[str, Any]) -> Form:
    """The form that a stored description names."""
    variables = Variables(tuple(spec["prices"]), spec["output"], spec["time"])
    if spec["form"] == "translog":
        return Translog(variables, spec["cost_equation"], spec["flexible"])
    return Leontief(variables, spec["order"], spec["flexible"])
