"""The likelihoods that `SpatialRegression`'s options choose among.

Each imports its estimators when they are called, so that a fit loads no sampler.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxspatial._errors import InputError
from jaxspatial.data.design import Design
from jaxspatial.models.regression.dynamic import prepare as dynamic
from jaxspatial.models.regression.likelihood import maximum_likelihood
from jaxspatial.models.regression.marginal import prepare as marginal
from jaxspatial.models.regression.prepare import Problem
from jaxspatial.models.regression.request import Request
from jaxspatial.models.regression.results import SpatialFit
from jaxspatial.models.regression.student import prepare as student
from jaxspatial.models.regression.surface import Surface

if TYPE_CHECKING:
    from jaxspatial.models.regression.bayes import Bayes


class Plain:
    """Normal errors, and no gaps or dynamics."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def check_plain(self, what: str) -> None:
        """Refuse a method that knows only the plain likelihood. `what` names it."""

    def fit(self, request: Request, design: Design, title: str, notes: Sequence[str]) -> SpatialFit:
        if request.is_likelihood(self.problem):
            return maximum_likelihood(self.problem, Surface(self.problem, lazy=True), title, notes)
        from jaxspatial.models.regression.instrumented.estimate import fit_by_moments

        return fit_by_moments(request, self.problem, design, title, notes)

    def bayes(self, design: Design) -> Bayes:
        if self.problem.endogenous:
            from jaxspatial.models.regression.endogenous.posterior import Endogenous

            return Endogenous(self.problem, design.outcome.columns[0])
        from jaxspatial.models.regression.gaussian import Gaussian

        return Gaussian(self.problem)


class WithAbsorbed(Plain):
    """Dummies that are projected out."""

    def check_plain(self, what: str) -> None:
        self.problem.check_unabsorbed(what)

    def bayes(self, design: Design) -> Bayes:
        if self.problem.endogenous:
            self.check_plain("The posterior of a model with endogenous regressors")
        return super().bayes(design)


class WithHeavyTails(Plain):
    """Student-t errors."""

    def __init__(self, problem: Problem, tails: student.Tails) -> None:
        self.problem, self._tails = problem, tails

    def check_plain(self, what: str) -> None:
        raise student.refusal(what)

    def fit(self, request: Request, design: Design, title: str, notes: Sequence[str]) -> SpatialFit:
        raise student.refusal("fit()")

    def bayes(self, design: Design) -> Bayes:
        from jaxspatial.models.regression.student.posterior import Student

        return Student(self.problem, self._tails)


class WithGaps(Plain):
    """An unbalanced panel, unknown outcomes, or Baltagi's errors."""

    def __init__(self, panel: marginal.Panel) -> None:
        self.problem, self._panel = panel.problem, panel

    def check_plain(self, what: str) -> None:
        marginal.check_plain(self._panel, what)

    def fit(self, request: Request, design: Design, title: str, notes: Sequence[str]) -> SpatialFit:
        from jaxspatial.models.regression.marginal.results import fit_panel

        is_default = request.method in ("auto", "ml") and request.choice.is_classical
        if not (is_default and request.is_likelihood(self.problem)):
            self.check_plain("That method or covariance")
        return fit_panel(self._panel, title, list(notes))

    def bayes(self, design: Design) -> Bayes:
        from jaxspatial.models.regression.marginal.posterior import Marginal

        return Marginal(self._panel)


class WithDynamics(Plain):
    """A panel in which the outcome depends on its past."""

    def __init__(self, panel: dynamic.Panel) -> None:
        self.problem, self._panel = panel.problem, panel

    def check_plain(self, what: str) -> None:
        raise InputError(f"A dynamic model has no {what}. Rank posteriors with js.compare.")

    def fit(self, request: Request, design: Design, title: str, notes: Sequence[str]) -> SpatialFit:
        from jaxspatial.models.regression.dynamic.classical import fit_dynamic

        return fit_dynamic(self._panel, request, request.bias_correction, title, notes)

    def bayes(self, design: Design) -> Bayes:
        from jaxspatial.models.regression.dynamic.bayes import Dynamic

        return Dynamic(self._panel)
