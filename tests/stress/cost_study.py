"""Cost studies: several outputs, quasi-fixed inputs, firm effects, and the derived measures."""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import jaxspatial as js
from stress.checks import close, distributed_as, require
from stress.dense_study import InLevels, InLogs, Sample

ROWS, FIRMS = 120, 4


class Study:
    """The oracle works in the original units, and the library in scaled ones."""

    def __init__(self, problem, small=False, **given):
        def choose(name, options, odds=None):
            if name in given:
                return problem.note(name, given[name])
            return problem.choose(name, options, odds)

        self.problem, rng = problem, problem.rng
        self.kind = choose("form", ["translog", "generalized_leontief"], [3, 2])
        k, m = choose("inputs", [2, 3], [1, not small]), choose("outputs", [1, 2], [1, 2])
        f, timed = choose("fixed", [0, 1], [1, not small]), choose("time", [0, 1], [2, not small])
        shifted = choose("covariates", [False, True], [1, 3])
        self.alone = choose("cost alone", [False, True], [3, self.kind == "translog" or not timed])
        self.convex = choose("convex", [False, True], [3, not small])
        self.form = (InLogs if self.kind == "translog" else InLevels)(
            k, m, f, timed, FIRMS * shifted
        )
        self.prices, self.outputs = [f"p{i}" for i in range(k)], [f"y{i}" for i in range(m)]
        self.names = self.prices + self.outputs + ["plant"] * f + ["t"] * timed
        self.z = np.exp(rng.uniform(-0.3, 0.3, (ROWS, len(self.names))))
        self.z[:, self.form.positive :] -= 1
        self.units = np.array([problem.scale(name) for name in self.names])
        self.per_cost = problem.scale("cost")
        firm, density = np.arange(ROWS) % FIRMS, rng.standard_normal(ROWS)
        w = np.c_[density, firm[:, None] == np.arange(1, FIRMS)][:, : FIRMS * shifted]
        self.w, self.groups = w - w.mean(axis=0), rng.integers(40, size=ROWS)
        self.data = pd.DataFrame(self.z * self.units, columns=self.names).assign(
            firm=np.array(list("abcd"))[firm],
            density=(density + 20) * problem.scale("density"),
            group=self.groups,
        )
        self._place(choose("region", ["observations", "box", "string"], [1, 1, not small]))
        self._simulate(given.get("noise") or 0.1 / max(problem.signal_to_noise(), 1))

    def _place(self, kind):
        """The library's region, the oracle's finite set, and random points of the region."""
        z, rng = self.z, self.problem.rng
        self.region = kind
        self.grid = self.probes = z
        if kind == "string":
            self.probes = np.vstack(
                [z, *(z + rng.random((ROWS, 1)) * (z.mean(0) - z) for _ in "abcd")]
            )
        elif kind == "box":
            low, high, self.region = z.min(axis=0), z.max(axis=0), js.Box()
            self.grid = np.array(list(itertools.product(*zip(low, high, strict=True))))
            inside = rng.uniform(-0.4, 1.4, (500, len(low))).clip(0, 1)
            self.probes = np.vstack([self.grid, low + inside * (high - low)])

    def slacks(self, phi, z=None):
        return self.form.slacks(phi, self.grid if z is None else z, self.convex)

    def is_regular(self, phi, allowance=0.0):
        return self.slacks(phi, self.probes).min() >= -allowance

    def _simulate(self, noise):
        """Walk from a plain technology to the boundary, or nearly, and add noise."""
        form, z, rng = self.form, self.z, self.problem.rng
        truth = form.plain(self.convex)
        step, least = 0.2 * rng.standard_normal(len(truth)), form.level(truth, z) / 2
        if self.problem.choose("towards", ["concavity", "anywhere"], [2, 1]) == "concavity":
            step = step / 10 + form.tilt()
        for _ in range(20):
            trial = truth + step
            is_large = (form.level(trial, z) > least).all()
            if is_large and form.elasticities(trial, z)[:, : form.k].min() > 0.15:
                truth = trial if self.is_regular(trial) else truth
            step /= 2
        mean = form.sides(form.cost(truth, z, self.w), form.elasticities(truth, z)[:, : form.k], z)
        sizes = np.ones(form.k) if self.kind == "translog" else 2 * mean.min(axis=0)
        cost, shares = form.observe(mean + noise * sizes * rng.uniform(-1, 1, mean.shape), z)
        self.truth = truth
        self.sample = Sample(form, z, self.w, cost, None if self.alone else shares, truth)
        self.shares = [f"s{i}" for i in range(form.k)]
        self.data[self.shares], self.data["cost"] = shares, cost * self.per_cost

    def model(self, data=None, **options):
        form = self.form
        conditions = ["monotone_prices", "concave_prices", "monotone_output"]
        conditions += ["monotone_fixed"] * form.f
        conditions += ["convex_output", "convex_fixed"][: 1 + form.f] * self.convex
        return js.CostSystem(
            self.data if data is None else data,
            prices=self.prices,
            shares=None if self.alone else self.shares,
            cost="cost",
            output=self.outputs,
            quasi_fixed="plant" if form.f else None,
            time="t" if form.timed else None,
            covariates="density + C(firm)" if form.shifts else None,
            **{"form": self.kind, "region": self.region, "conditions": conditions, **options},
        )

    def parameters(self, fit):
        """φ for a fit, from its predictions."""
        spending = fit.predict().to_numpy() * self.data[self.prices].to_numpy()
        cost = spending.sum(axis=1)
        return self.sample.recover(cost / self.per_cost, spending / cost[:, None])

    def measures(self, phi, row):
        """By name, in the library's units: differences of the cost function at a row."""
        form, z, k = self.form, self.z[[row]], self.form.k
        outputs, fixed = slice(k, k + form.m), slice(k + form.m, form.positive)

        def cost(points):
            return form.cost(phi, points, self.w[[row]])

        here, steps = cost(z), 1e-4 * np.eye(z.shape[1])
        slopes = (cost(z + steps) - cost(z - steps)) / 2e-4
        elasticities, money = slopes * z[0] / here, self.per_cost / self.units
        found = {
            "scale_economies": 1 - elasticities[..., outputs].sum(axis=-1, keepdims=True),
            "output_elasticities": elasticities[..., outputs],
            "marginal_cost": (slopes * money)[..., outputs],
            "average_cost": here * money[outputs] / z[0, outputs],
        }
        if form.f:
            found["shadow_prices"] = -(slopes * money)[..., fixed]
        if form.timed:
            found["technical_change"] = -slopes[..., -1:] / here / self.units[-1]
        if form.m == 2:
            firms, floor = np.vstack([z, z]), 0.1 * (self.kind == "translog")
            firms[:, outputs] *= np.where(np.eye(2), 1 - floor, floor)
            firms[:, fixed] /= 2
            found["scope_economies"] = cost(firms).sum(axis=-1, keepdims=True) / here - 1
        return found


def check_measures(study, fit, phi, groups):
    """Estimates and standard errors, at a row that is given by its values."""
    cov = study.sample.covariance(phi, groups)
    steps = np.diag(1e-3 * np.sqrt(np.diag(cov)).clip(1e-3, 1e-2))
    here, up, down = (study.measures(phi + step, 5) for step in (0, steps, -steps))
    for name, value in here.items():
        slopes = (up[name] - down[name]) / (2 * np.diag(steps)[:, None])
        se = np.sqrt(np.diag(slopes.T @ cov @ slopes))
        table = getattr(fit, name)(study.data.iloc[5])
        close(name, table["estimate"], value, 0.01 * se + 1e-6 * np.abs(value))
        close(f"the standard error of {name}", table["se"], se, 0.01 * se)


def check_efficient_scale(study, fit, phi):
    """Where a search finds a minimum of average cost among the observed outputs."""
    form, outputs = study.form, slice(study.form.k, study.form.k + study.form.m)

    def average(log):
        z = study.z[[5]]
        z[:, outputs] *= np.exp(log)
        return form.level(phi, z)[0] / np.exp(log)

    best = minimize_scalar(average, bounds=(-0.6, 0.6), options={"xatol": 1e-8}).x
    least = study.z[5, outputs] * np.exp(best)
    if study.problem.note("a minimum is observed", (np.abs(np.log(least)) < 0.25).all()):
        found = fit.efficient_scale(5)["estimate"] / study.units[outputs]
        close("the efficient scale", found, least, 1e-3)


def check_constrained(study, fit):
    sample, phi = study.sample, study.parameters(fit)
    require(f"the status is {fit.regularity}", fit.regularity == "proved")
    require("the proved estimate is irregular", study.is_regular(phi, 1e-6))
    rival = sample.constrained(study.slacks, study.truth)
    for other in filter(study.is_regular, [study.truth, rival]):
        lead = sample.loglik(other) - sample.loglik(phi)
        require(f"regular parameters score {lead:.3g} higher", lead < 5e-3)


def check_posterior(study, post):
    """Fitted demands, against those of the regular draws of an importance sampler."""
    form, z, rows = study.form, study.z, np.arange(0, ROWS, 23)
    exact, weights = study.sample.weighted_draws(study.slacks, study.problem.rng, 25)
    if not study.problem.note("rejection is feasible", 0 < weights @ weights < 1 / 300):
        return
    cost = form.cost(exact, z[rows], study.w[rows])
    spending = cost[..., None] * form.elasticities(exact, z[rows])[..., : form.k]
    draws = post.predict(study.data.iloc[rows]) * study.data[study.prices].to_numpy()[rows]
    draws, error = draws.to_numpy() / study.per_cost, np.sqrt(weights @ weights)
    for row, i in np.ndindex(spending.shape[1:]):
        cdf = lambda value, own=spending[:, row, i]: weights @ (own < value)  # noqa: E731
        distributed_as(f"spending on input {i}", draws[..., row, i], cdf, 2 * error)
    for name, values in study.measures(exact, 5).items():
        table, mean = getattr(post, name)(5), weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        close(f"the posterior mean of {name}", table["estimate"], mean, 4 * sd * (error + 0.04))
        close(f"the posterior sd of {name}", table["sd"], sd, 4 * sd * (error + 0.04))


def check(problem):
    study = Study(problem, sampled := problem.choose("sampled", [False, True], [9, 1]))
    cov, model = problem.choose("cov", ["classical", "robust", "cluster"]), study.model()
    free = model.fit(constrained=False, cov=cov, cluster="group" if cov == "cluster" else None)
    sample, phi = study.sample, study.parameters(free)
    close("the unrestricted log-likelihood", sample.loglik(phi), sample.loglik(sample.free), 1e-3)
    if not study.is_regular(phi, 1e-6):
        require("a violation went unseen", free.certify().status == "violated")
    check_measures(study, free, phi, {"robust": np.arange(ROWS), "cluster": study.groups}.get(cov))
    check_efficient_scale(study, free, phi)
    check_constrained(study, fit := model.fit())
    shuffled = study.model(study.data.sample(frac=1, random_state=0)).fit()
    close("the log-likelihood of shuffled rows", shuffled.loglik, fit.loglik, 5e-3)
    if sampled:
        check_posterior(study, model.sample(seed=problem.seed, progress=False))
