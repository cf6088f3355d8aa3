"""Running problems, and judging how each ended."""

import importlib
import pkgutil
import time
import traceback
import warnings
from typing import NamedTuple

from stress import families
from stress.checks import Wrong
from stress.problem import Problem

FAMILIES = sorted(module.name for module in pkgutil.iter_modules(families.__path__))
FAILURES = ("silently wrong", "raised")


class Outcome(NamedTuple):
    family: str
    seed: int
    verdict: str  # "right", "warned", "wrong and warned", or one of FAILURES
    detail: str
    seconds: float

    def __str__(self):
        return f"{self.family} {self.seed}: {self.verdict}: {self.detail}"


def family_module(family):
    return importlib.import_module(f"stress.families.{family}")


def solve(family, seed):
    """Pose one problem. Every problem is valid input, so an error is a failure too."""
    problem, began, verdict, details = Problem(family, seed), time.process_time(), "right", []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            family_module(family).check(problem)
        except Wrong as error:
            verdict, details = "silently wrong", [str(error)]
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            verdict, details = "raised", [f"{error!r} in {place.name}, line {place.lineno}"]
    # NumPy's remarks on overflow tell a user nothing, so they excuse nothing.
    told = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    if told:
        verdict = {"right": "warned", "silently wrong": "wrong and warned"}.get(verdict, verdict)
    detail = " | ".join([*details, *told[:1], str(problem.facts)])
    return Outcome(family, seed, verdict, detail, time.process_time() - began)
