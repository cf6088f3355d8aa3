"""Cost systems whose true parameters lie on the edge of the regular set, in random units."""

import itertools
from fractions import Fraction

import numpy as np
import pandas as pd

import jaxspatial as js
from stress import cost_study
from stress.checks import close, distributed_as, require
from stress.dense_cost import Monomials, System, Translog

COUNT = 225  # of which every third is a study
# A translog's output elasticity at the centre, and its slope, in each piece of the regular set.
PIECES = {"above": (1.15, 0.01), "steep": (0.7, 0.27), "between": (0.85, 0.2), "below": (0.2, 0.18)}
# The powers of output and time that each kind of Leontief term has in total cost.
EXTRAS = {
    "b": (1, 0),
    "fixed": (0, 0),
    "scale": (2, 0),
    "trend": (1, 1),
    "fixed_trend": (0, 1),
    "trend2": (1, 2),
}


class Case:
    """The oracle works in the original units, and the library in scaled ones."""

    def __init__(self, problem, sampled):
        self.problem, rng = problem, problem.rng
        kinds = ["translog", "generalized_leontief", "aim"]
        self.kind = problem.choose("form", kinds, [6, 3, 0 if sampled else 1])
        self.k = k = 3 if sampled else problem.choose("inputs", [2, 3])
        timed = not sampled and problem.choose("time", [False, True], [2, 1])
        rows = 60 if sampled else problem.choose("rows", [45, 120])
        order = 1 + (self.kind == "aim")
        self.form = Translog(k, timed) if self.kind == "translog" else Monomials(k, timed, order)
        self.names = [*(f"p{i}" for i in range(k)), "y", "t"][: k + 1 + timed]
        self.z = np.exp(rng.uniform(-0.6, 0.6, (rows, len(self.names))))
        self.z[:, k + 1 :] -= 1
        self.units = np.array([problem.scale(name) for name in self.names])
        self.per_quantity = problem.scale("cost") / self.units[:k]
        self.shift = np.zeros(len(self.names))
        if timed and self.kind == "translog":
            self.shift[-1] = problem.choose("first year", [0, 200])
        regions = ["observations", "points", "box", "strings"]
        odds = [1, 1, self.kind == "translog", 0] if sampled else None
        self.region, self.grid, self.probes = self._region(problem.choose("region", regions, odds))

    def table(self, z):
        return pd.DataFrame((z + self.shift) * self.units, columns=self.names)

    def _region(self, kind):
        """The library's region, the oracle's finite set, and random points of the region."""
        z, rng = self.z, self.problem.rng
        if kind in ("observations", "points"):
            some = z if kind == "observations" else z[:3]
            return kind if some is z else js.Points(self.table(some)), some, some
        if kind == "strings":
            ends, share = z[rng.integers(len(z), size=4000)], rng.random((4000, 1))
            return "string", z, np.vstack([z, ends + share * (z.mean(axis=0) - ends)])
        low, high = z.min(axis=0), z.max(axis=0)
        counts = [2 if self.kind == "translog" else 3] * len(low)
        grid = np.array(list(itertools.product(*map(np.linspace, low, high, counts))))
        inside = rng.uniform(-0.4, 1.4, (4000, len(low))).clip(0, 1)
        return js.Box(), grid, np.vstack([grid, low + inside * (high - low)])

    def is_regular(self, phi, allowance=0.0):
        return self.form.slacks(phi[None], self.probes).min() >= -allowance

    def simulate(self):
        """Walk from a plain technology to the boundary, or nearly, and add noise."""
        problem, form, rng = self.problem, self.form, self.problem.rng
        self.plain = form.plain(*PIECES[problem.choose("piece", list(PIECES))])
        if not self.is_regular(self.plain):
            self.plain = form.plain(*PIECES["steep"])
        x, step, truth = form.design(self.z), 0.2 * rng.standard_normal(form.size), self.plain
        for _ in range(30):
            trial = truth + step
            positive = form.quantities(self.z, x @ trial) > 0.3 * form.quantities(
                self.z, x @ self.plain
            )
            truth, step = (trial if self.is_regular(trial) and positive.all() else truth), step / 2
        if self.kind == "translog" and problem.choose("scale economies", [False, True], [120, 1]):
            truth = truth + form.plain(0.8, 0.06) - self.plain
        mean = x @ truth
        noise = rng.uniform(-1, 1, mean.shape) @ (
            np.eye(self.k) + 0.3 * rng.uniform(-1, 1, (self.k,) * 2)
        )
        noise *= mean.std(axis=0) / problem.signal_to_noise()
        while (form.quantities(self.z, mean + noise) <= 0).any():
            noise *= 0.8
        self.truth, self.system = truth, System(x, mean + noise)
        self.inputs = [f"x{i}" for i in range(self.k)]
        self.data = self.table(self.z)
        self.data[self.inputs] = form.quantities(self.z, mean + noise) * self.per_quantity
        # Demands over output carry units, which shares and log cost do not.
        jacobian = len(self.z) * np.log(self.per_quantity / self.units[self.k]).sum()
        self.offset = 0 if self.kind == "translog" else jacobian

    def model(self, data=None, **options):
        return js.CostSystem(
            self.data if data is None else data,
            prices=self.names[: self.k],
            quantities=self.inputs,
            output="y",
            time="t" if "t" in self.names else None,
            form=self.kind,
            region=self.region,
            **options,
        )

    def parameters(self, beta, free):
        """φ for the library's β, by evaluating its named terms at the data."""
        columns = np.array([self._term(name) for name in free.params.index])
        y = np.tensordot(beta, columns, 1)
        if self.kind == "translog":
            y[..., -1] -= np.log(
                self.data[self.names[self.k - 1]].to_numpy() * self.per_quantity[-1]
            )
        else:
            y *= self.units[self.k] / self.per_quantity
        flat = self.system.x.reshape(-1, self.form.size)
        return y.reshape(*y.shape[:-2], -1) @ np.linalg.pinv(flat).T

    def _term(self, name):
        """What one parameter adds to the right sides, (row, equation)."""
        kind, _, inside = name.removesuffix(")").partition("(")
        data, prices = self.data, self.names[: self.k]
        if self.kind == "translog":
            x = {
                v: data[v].to_numpy() if v == "t" else np.log(data[v].to_numpy())
                for v in self.names
            }
            own, one = inside.split(",") if inside else [], np.ones(len(data))
            weight = 0.5 if len(set(own)) < len(own) else 1

            def product(names):
                return weight * np.prod([one, *(x[v] for v in names)], axis=0)

            shares = [
                sum((product(own[:i] + own[i + 1 :]) for i, v in enumerate(own) if v == p), 0 * one)
                for p in prices[:-1]
            ]
            return np.column_stack([*shares, product(own)])
        powers = dict.fromkeys(prices, 0.0)
        for word in inside.replace(",", " ").split():
            price, _, power = word.partition("^")
            powers[price] += float(Fraction(power or ("1/2" if kind == "b" else 1)))
        e, p = np.array(list(powers.values())), data[prices].to_numpy()
        of_output, of_time = EXTRAS[kind]
        factor = data["y"].to_numpy() ** (of_output - 1.0) * np.asarray(data.get("t", 1)) ** of_time
        return (factor * np.prod(p**e, axis=1))[:, None] * e / p


def check_unrestricted(case, free):
    system = case.system
    close(
        "the unrestricted log-likelihood",
        free.loglik + case.offset,
        system.loglik(system.free),
        1e-3,
    )
    gap = np.linalg.solve(system.root, case.parameters(free.params.to_numpy(), free) - system.free)
    close("the unrestricted estimate, in standard errors,", gap, 0, 0.01)
    if not case.is_regular(system.free, 1e-8):
        require("a violation went unseen", free.certify().status == "violated")


def check_constrained(case, fit):
    system, phi = case.system, case.parameters(fit.params.to_numpy(), fit)
    require(f"the status is {fit.regularity}", fit.regularity == "proved")
    require("the proved estimate is irregular", case.is_regular(phi, 1e-8))
    close("the log-likelihood", fit.loglik + case.offset, system.loglik(phi), 1e-3)
    starts = [system.free, case.plain]
    if case.kind == "translog":
        starts[1:] = [system.free + case.form.plain(*own) - case.plain for own in PIECES.values()]
    rivals = [system.constrained(lambda b: case.form.slacks(b, case.grid), x) for x in starts]
    for rival in filter(case.is_regular, [case.truth, *rivals]):
        lead = system.loglik(rival) - system.loglik(phi)
        require(f"regular parameters score {lead:.3g} higher", lead < 5e-3)


def check_invariance(case, fit):
    """Shuffled rows, with all prices in another currency."""
    problem, data = case.problem, case.data.sample(frac=1, random_state=0)
    if not isinstance(case.region, js.Points):
        data[case.names[: case.k]] *= problem.scale("second unit of prices")
    other = case.model(data).fit()
    close("the log-likelihood after a change of units", other.loglik, fit.loglik, 5e-3)
    ours, theirs = fit.elasticity_table(0), other.elasticity_table(0)
    close(
        "an elasticity after a change of units",
        theirs["estimate"],
        ours["estimate"],
        0.1 * ours["se"],
    )
    close("its standard error", theirs["se"], ours["se"], 0.05 * ours["se"])


def check_nested(case, fit):
    """Fixing a parameter at its estimate loses nothing, and fixing it elsewhere gains nothing."""
    name = "g(y,y)" if case.kind == "translog" else "scale(p0)"
    for step in (0, 0.5):
        value = fit.params[name] + step * fit.bse[name]
        try:
            nested = case.model(restrictions={name: value}).fit()
        except js.InputError:
            continue  # fixed on the boundary or beyond it, so that no interior is left
        require("a nested model scores higher", nested.loglik < fit.loglik + 5e-3)
        require(
            "a model that holds the estimate scores lower",
            step or nested.loglik > fit.loglik - 5e-3,
        )


def check_posterior(case, model, fit):
    post = model.sample(seed=case.problem.seed, progress=False)
    draws = case.parameters(post["beta"].to_numpy(), fit)
    some = draws[:, ::50].reshape(-1, case.form.size)
    require("a draw is irregular", case.form.slacks(some, case.probes).min() > -1e-8)
    slacks = lambda b: case.form.slacks(b, case.grid)  # noqa: E731
    exact, weights = case.system.weighted_draws(slacks, case.problem.rng, 30)
    if case.problem.note("rejection is feasible", 0 < weights @ weights < 1 / 300):
        for k in range(case.form.size):
            cdf = lambda value, k=k: weights @ (exact[:, k] < value)  # noqa: E731
            distributed_as(f"φ[{k}]", draws[..., k], cdf, 2 * np.sqrt(weights @ weights))


def check(problem):
    if problem.seed % 3 == 2:
        cost_study.check(problem)
        return
    extra = problem.choose("check", ["units", "nested", "posterior"], [5, 4, 1])
    case = Case(problem, extra == "posterior")
    case.simulate()
    model = case.model()
    check_unrestricted(case, model.fit(constrained=False))
    check_constrained(case, fit := model.fit())
    if extra == "posterior":
        check_posterior(case, model, fit)
    else:
        (check_invariance if extra == "units" else check_nested)(case, fit)
