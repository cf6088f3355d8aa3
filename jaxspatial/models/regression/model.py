"""The `SpatialRegression` class."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import (
    InputError,
    as_list,
    check_choice,
    check_count,
    check_probability,
    warn,
)
from jaxspatial.data.design import build_design
from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.collector import Collector
from jaxspatial.mcmc.model import ExtensibleModel
from jaxspatial.mcmc.program import Arrays
from jaxspatial.mcmc.sampler import Sampler
from jaxspatial.models.regression import cautions, classical, evidence, search
from jaxspatial.models.regression.bayes import Bayes
from jaxspatial.models.regression.dynamic import prepare as dynamics
from jaxspatial.models.regression.dynamic.bayes import Dynamic
from jaxspatial.models.regression.dynamic.classical import fit_dynamic
from jaxspatial.models.regression.endogenous.posterior import Endogenous
from jaxspatial.models.regression.gaussian import Gaussian
from jaxspatial.models.regression.instrumented.estimate import Request, fit_by_moments
from jaxspatial.models.regression.marginal import prepare as marginal
from jaxspatial.models.regression.marginal.posterior import Marginal
from jaxspatial.models.regression.marginal.results import fit_panel
from jaxspatial.models.regression.mixing import Mixture, best_mixture
from jaxspatial.models.regression.prepare import (
    Problem,
    build_problem,
    needs_time_dummies,
    read_row_weights,
)
from jaxspatial.models.regression.results import SpatialFit, SpatialPosterior
from jaxspatial.models.regression.student.posterior import Student
from jaxspatial.models.regression.student.prepare import check_normal, read_tails
from jaxspatial.models.regression.surface import Surface
from jaxspatial.results.labels import Labels
from jaxspatial.spatial import spectrum
from jaxspatial.spatial.covariance_choice import CovarianceChoice
from jaxspatial.spatial.filters import SpatialFilter, make_filter
from jaxspatial.weights.core import as_weights


class SpatialRegression(ExtensibleModel[SpatialPosterior]):
    """Spatial lag and error models, for cross-sections, panels and rows nested in districts.

        y = φWy + Xβ + WXθ + u,    u = τWu + unit effect + ε

    φ is `rho_lag` and τ is `rho_error`. For nested rows W acts on the districts' means, and in
    a panel within each period. Priors are flat on β and log σ², and uniform on φ, τ and the
    units' share of the variance.

    Args:
        formula: Such as "y ~ x", or "y ~ x + [price ~ z]" if z instruments an endogenous price.
        data: The table.
        weights: The neighbours; optional only if the model has no spatial term.
        unit: The column of ids that joins rows to the weights.
        lag, error: Whether the model has φ, and τ.
        durbin: True for the lags of the exogenous regressors, or a list of terms, named "W_x".
            The intercept is lagged too where W's row sums differ, and redundant lags are skipped.
            With `lag=False` this is the SLX model.
        effects: "random"; "fixed"; "two_way" for fixed unit and time effects; or "pooled" for
            none. None is "pooled" in a panel, and otherwise means one row a unit.
        time: The column of periods.
        gaps: What a gap means, which spatial terms and two-way effects must be told. "absent": the
            unit did not exist, so that period's W loses it. "unknown": its row lacks only the
            outcome, which still spills over and is integrated out; also for a cross-section.
        error_structure: "kkp" filters a panel's random effects along with ε, as above. "baltagi"
            filters ε alone.
        dynamic: True adds the outcome one period earlier, `rho_time`, and its spatial lag,
            `rho_space_time`; "time" or "space_time" adds just one. It needs fixed effects.
        error_weights: A second W, for the error.
        row_weights: A column of positive observation weights. Once they are scaled to a mean of
            one, a row's ε has variance σ²/weight.
        errors: "normal", or "student_t" for an ε with heavy tails, which only `sample` fits.
        nu: Student-t errors' degrees of freedom: a number to fix them, or the (shape, rate) of
            their gamma prior, which is cut off below 1. By default (2, 0.1).
        standardize: Whether to row-standardise the weights.
        missing: "drop" leaves out rows with missing values, and units left without a row.
        join: "id" or "position": how rows meet weights whose ids could be mere row numbers.
    """

    methods = ("collapsed", "nuts", "numpyro")

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        weights: Any = None,
        unit: Hashable | None = None,
        lag: bool = True,
        error: bool = False,
        durbin: bool | Sequence[str] = False,
        effects: str | None = None,
        time: Hashable | None = None,
        gaps: str | None = None,
        error_structure: str = "kkp",
        dynamic: bool | str = False,
        error_weights: Any = None,
        row_weights: Hashable | None = None,
        errors: str = "normal",
        nu: float | tuple[float, float] | None = None,
        standardize: bool = True,
        missing: str = "raise",
        join: str | None = None,
    ) -> None:
        check_choice("effects", effects, (None, "random", "fixed", "two_way", "pooled"))
        self._tails = read_tails(errors, nu)
        static_only = {"error": error, "errors": self._tails, "row_weights": row_weights}
        dynamics.check_options(dynamic, effects, gaps=gaps, **static_only)
        marginal.check_options(gaps, error_structure)
        durbin = bool(durbin) if isinstance(durbin, bool | np.bool_) else as_list(durbin)
        for name, flag in (("lag", lag), ("error", error), ("standardize", standardize)):
            check_choice(name, flag, (True, False))
        if weights is None and (lag or error or durbin):
            raise InputError(
                "Spatial terms need weights=. For a model without any, pass lag=False."
            )
        if error_weights is not None and not error:
            raise InputError("error_weights needs error=True.")
        advice = "pass time= for a panel, or effects='random', 'fixed' or 'pooled' for nested rows"
        self._design = design = build_design(
            formula,
            data,
            weights,
            unit,
            missing,
            time=time,
            nested=bool(effects),
            advice=advice,
            join=join,
            panel=True,
            also=as_list(row_weights),
            unknown_outcomes=gaps == "unknown",
        )
        time = design.layout.time
        if effects == "two_way" and time is None:
            raise InputError("effects='two_way' needs time=.")
        if dynamic:
            design.layout.check_balanced("A dynamic model")
        is_spatial = bool(lag or error or durbin)
        is_marginal = marginal.is_needed(design, effects, is_spatial, error, gaps, error_structure)
        self._title, self._notes = f"SpatialRegression({formula})", list(design.notes)
        self._standardize, spatial = standardize, None
        if design.weights is not None:
            spatial = make_filter(design.weights, standardize)
            self._notes.append(
                f"Weights are {'row-standardised' if standardize else 'used as given'}; "
                f"{design.weights.n:,} units; islands: {len(design.weights.islands):,}."
            )
            if spatial.matrix.diagonal().any():
                self._notes.append("The weights have self-links, so a unit is its own neighbour.")
                warn(f"{self._notes[-1]} weights.without_self_links() removes them.")
        if effects == "fixed" and time is None and (lag or error):
            lag = error = False
            self._notes.append(
                "Fixed effects absorb the spatial lag and error, which are constant within a "
                "district, so the model has neither."
            )
            warn(f"{self._notes[-1]} Pass lag=False, or use effects='random' to estimate them.")
        second = (
            spatial
            if error_weights is None
            else self._filter(error_weights, "error_weights", self._notes)
        )
        second = second if error else None
        dummies = needs_time_dummies(effects, spatial if lag else None, second)
        self._effects, self._durbin = effects, durbin
        by_row = read_row_weights(design, row_weights)
        self._panel, self._marginal = None, None
        if dynamic:
            terms = spatial, lag, durbin, dummies
            self._panel = dynamics.build_dynamic(design, dynamic, effects, *terms, self._notes)
            self._problem = self._panel.problem
        else:
            parts = design, effects, spatial, lag, second, durbin, dummies, by_row
            if is_marginal:
                self._marginal = marginal.build_panel(*parts, gaps, error_structure, standardize)
            self._problem = self._marginal.problem if self._marginal else build_problem(*parts)
            dynamics.doubt_own_lags(design, effects, spatial, self._notes)
        if self._tails is not None:
            marginal.check_plain(self._marginal, "errors='student_t'")
        if self._marginal is not None:
            self._notes += marginal.notes(self._marginal)
        elif time is not None:
            self._notes += cautions.panel_notes(self._problem)
        self._notes += cautions.durbin_notes(self._problem, by_name=durbin is not True)

    def _filter(self, weights: Any, what: str, notes: list[str] | None = None) -> SpatialFilter:
        return make_filter(
            self._design.layout.conform(as_weights(weights), what, notes), self._standardize
        )

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each spatial parameter, from the spectrum of its W."""
        filters = {"rho_lag": self._problem.lag, "rho_error": self._problem.error}
        return {name: f.bounds for name, f in filters.items() if f is not None}

    def fit(
        self,
        method: str = "auto",
        *,
        cov: str | None = None,
        cluster: Hashable | None = None,
        coords: Sequence[Hashable] | None = None,
        cutoff: float | None = None,
        lonlat: bool | None = None,
        kernel: Any = None,
        lags: int | None = None,
        instrument_order: int = 2,
        lag_instruments: bool = True,
        bias_correction: bool | str = True,
    ) -> SpatialFit:
        """A classical estimate.

        Args:
            method: "ml", with errors from the expected information; "ols", without a lag or
                error; "2sls"; or "gmm", which is "2sls" with robust errors. With an error term
                the last two are both Kelejian and Prucha's estimator. "auto" is "2sls" if the
                formula has brackets, and otherwise "ml".
            cov: "classical", "robust", "cluster" or "conley". The default is "robust" for "gmm"
                and for "2sls" with an error term, and otherwise "classical". Under fixed effects
                "robust" clusters by unit. "ml" takes the last three only where it is least squares.
            cluster: The column of clusters. By default the unit, where units have several rows.
            coords: The columns of coordinates, for "conley". By default a GeoDataFrame's shapes.
            cutoff: The distance beyond which errors are uncorrelated.
            lonlat: Whether `coords` are longitude and latitude. `cutoff` is then in km.
            kernel: "bartlett" (the default), "uniform", "epanechnikov" or "parzen"; or kernel
                weights between units, in place of `coords` and `cutoff`.
            lags: For "conley" in a panel, how many periods apart errors may be correlated. By
                default any number.
            instrument_order: Wy's instruments are WX, W²X and so on, up to this power.
            lag_instruments: Whether X there includes the formula's excluded instruments.
            bias_correction: False leaves a dynamic model's bias of order 1/T in its estimates,
                and "one_step" removes only its leading term, as Yu, de Jong and Lee do.

        Returns:
            A `SpatialFit`. Other than by maximum likelihood it is an `InstrumentedFit`, which
            also tests the instruments. A dynamic model's is a `DynamicFit`.
        """
        check_normal(self._tails, "fit()")
        choice = CovarianceChoice(cov, cluster, coords, cutoff, lonlat, kernel, lags)
        request = Request(method, choice, instrument_order, lag_instruments)
        if self._panel is not None:
            fit = fit_dynamic(self._panel, request, bias_correction, self._title, self._notes)
            return fit._with_recipe(self._design.recipe, standardize=self._standardize)
        if bias_correction is not True:
            raise InputError("bias_correction= would have no effect without dynamic=True.")
        if method not in ("auto", "ml") or not choice.is_classical:
            marginal.check_plain(self._marginal, "That method or covariance")
        if not request.is_likelihood(self._problem):
            fit = fit_by_moments(request, self._problem, self._design, self._title, self._notes)
            return fit._with_recipe(self._design.recipe, standardize=self._standardize)
        if self._marginal is not None:
            fit = fit_panel(self._marginal, self._title, self._notes)
            return fit._with_recipe(self._design.recipe, standardize=self._standardize)
        return self._fit(self._problem, Surface(self._problem))

    def _fit(self, problem: Problem, surface: Surface) -> SpatialFit:
        peak = search.maximise(surface)
        point, units = surface.point(peak.x), surface.units
        sigma2 = point.sigma2 * units.sigma**2
        scalars = {"rho_lag": point.phi, "rho_error": point.tau, "sigma2": sigma2}
        scalars["sigma2_unit"] = sigma2 * point.ratio * (not search.is_ratio_zero(surface, peak))
        params = pd.Series(
            [*units.beta(point.delta, np.array(point.phi)), *map(scalars.get, problem.scalars)],
            index=[*problem.regressors, *problem.scalars],
        )
        doubts = cautions.bound_doubts(problem, params) + cautions.peak_doubts(surface, peak)
        if problem.is_random and scalars["sigma2_unit"] == 0:
            doubts.append("sigma2_unit is at its bound of zero: the data show no unit effects.")
        cov = classical.covariance(problem, surface, point)
        errors = pd.Series(np.sqrt(np.diag(cov.matrix)), params.index)
        doubts += cov.doubts or cautions.identification_doubts(problem, errors)
        said = self._notes + cautions.likelihood_notes(problem) + cautions.warned(doubts)
        details = {"title": self._title, "method": "maximum likelihood", "notes": said}
        fit = SpatialFit(problem, params, cov.matrix, loglik=peak.height, **details)
        return fit._with_recipe(self._design.recipe, standardize=self._standardize)

    def likelihood_surface(self, points: int = 121) -> xr.DataArray:
        """The log-likelihood over `rho_lag` × `rho_error`, at the best of the other parameters."""
        check_normal(self._tails, "likelihood_surface()")
        marginal.check_plain(self._marginal, "likelihood_surface()")
        if len(self.bounds) < 2:
            raise InputError("The surface needs both spatial terms: lag=True and error=True.")
        surface, coords, axes = Surface(self._problem), {}, []
        for (name, (low, high)), logdet in zip(self.bounds.items(), surface.logdets, strict=True):
            assert logdet is not None
            coords[name] = np.linspace(low, high, check_count("points", points, 3) + 2)[1:-1]
            axes.append(logdet.filter.logit(coords[name]))
            while logdet.refine(axes[-1], 0.1):
                pass
        values = search.profile_over_ratio(surface, *axes)
        return xr.DataArray(values, coords, list(coords), "log-likelihood")

    def mix_weights(self, other: Any, *, prob: float = 0.95) -> Mixture:
        """Estimate α in αW + (1 − α)·other by maximum likelihood.

        Both matrices are standardised first if the model's is. The mixture replaces W wherever
        the model uses it; separate `error_weights` stay as they are.
        """
        check_normal(self._tails, "mix_weights()")
        marginal.check_plain(self._marginal, "mix_weights()")
        if self._panel is not None:
            raise InputError("A dynamic model cannot mix weights. Compare their posteriors.")
        base, prob = self._problem, check_probability("prob", prob)
        if base.spatial is None or not (base.has_lag or base.durbin or base.error is base.spatial):
            raise InputError("The model has no spatial term whose weights could be mixed.")
        rival = self._filter(other, "other")
        first, second = base.spatial.matrix, rival.matrix
        dummies = needs_time_dummies(self._effects, base.spatial, base.error, rival)
        tilt = spectrum.norm(first) / spectrum.norm(second)

        def mixed(share: float) -> tuple[Problem, Surface]:
            matrix = share * first + (1 - share) * tilt * second
            matrix /= share + (1 - share) * tilt
            matrix.eliminate_zeros()
            spatial = SpatialFilter(matrix)
            error = spatial if base.error is base.spatial else base.error
            terms = base.has_lag, error, self._durbin, dummies, base.given_weights
            problem = build_problem(self._design, self._effects, spatial, *terms)
            return problem, Surface(problem)

        return best_mixture(
            lambda share: search.maximise(mixed(share)[1]).height,
            lambda share: self._fit(*mixed(share)),
            prob,
            tilt,
        )

    def model_probabilities(
        self, forms: str | Sequence[str] | None = None, *, weights: Mapping[Any, Any] | None = None
    ) -> pd.DataFrame:
        """Posterior probabilities of spatial forms and of weights, for this formula and effects.

        Args:
            forms: Among "none", "lag", "error", "slx", "durbin", "durbin_error" and "lag_error".
                By default all but the last. The model's own `lag` and `error` play no part, and
                its `durbin` only if that names terms.
            weights: Candidates by name. By default the model's own.

        Returns:
            Each form's `log_marginal_likelihood` and `probability`, best first. With candidates
            the index is (weights, form). All its rows are equally likely beforehand.
        """
        base = self._problem
        if type(self._bayes) is not Gaussian:
            raise InputError("Only plain Gaussian models have these. Use js.compare.")
        if weights is not None and not (isinstance(weights, Mapping) and weights):
            raise InputError("weights must be a dict of candidates, as in {'queen': w, 'k4': k4}.")
        if weights is None and base.spatial is None:
            raise InputError("The model has no weights. Pass candidates as weights={'queen': w}.")
        if base.structure.is_fixed and self._design.layout.time is None:
            raise InputError("Fixed district effects absorb the spatial terms. Use 'random'.")
        self._design.layout.check_balanced("A model with spatial terms")
        given = {name: self._filter(w, f"weights[{name!r}]") for name, w in (weights or {}).items()}
        candidates: dict[Any, Any] = given or {"": base.spatial}
        dummies = needs_time_dummies(self._effects, *candidates.values())

        def build(spatial: SpatialFilter, lag: bool, error: bool, durbin: bool) -> Problem:
            terms = lag, spatial if error else None, durbin and (self._durbin or True), dummies
            return build_problem(self._design, self._effects, spatial, *terms, base.given_weights)

        table = evidence.probabilities(build, forms, candidates)
        return table if given else table.droplevel("weights")

    # The posterior

    @cached_property
    def _bayes(self) -> Bayes:
        if self._marginal is not None:
            return Marginal(self._marginal)
        if self._panel is not None:
            return Dynamic(self._panel)
        if self._tails is not None:
            return Student(self._problem, self._tails)
        if self._problem.endogenous:
            return Endogenous(self._problem, self._design.outcome.columns[0])
        return Gaussian(self._problem)

    def _sampler(self, method: str, warmup: int) -> Sampler:
        return self._bayes.sampler(method, warmup)

    def _labels(self) -> Labels:
        return self._bayes.labels()

    def _collector(self, chains: Chains, thin: int) -> Collector:
        return self._bayes.collector(chains, thin)

    def _posterior(
        self, draws: xr.Dataset, stats: xr.Dataset, info: dict[str, Any]
    ) -> SpatialPosterior:
        info = {"model": self._title, **info, "notes": list(self._notes)}
        posterior = self._bayes.posterior(draws, stats, info)
        return posterior._with_recipe(self._design.recipe, standardize=self._standardize)

    def _logdensity(self) -> tuple[Any, Any]:
        return self._bayes.logdensity()

    def _program(self) -> tuple[Any, Any]:
        return self._bayes.program()

    def _positions(self, rng: np.random.Generator, chains: int) -> Arrays:
        return self._bayes.positions(rng, chains)

    def _constrain(self, position: dict[str, Any]) -> dict[str, Any]:
        return self._bayes.constrain(position)

    def __repr__(self) -> str:
        return f"{self._title} on {len(self._problem.outcome):,} rows"
