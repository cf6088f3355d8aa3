"""IVCAR against dense algebra: importance sampling for the posterior, a search for the ML fit.

The oracle sees columns and weights at unit scale and in order. The library sees them rescaled,
shuffled and under other ids.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special, stats
from scipy.sparse.csgraph import connected_components

import jaxspatial as js
from stress.checks import Z_LIMIT, close, distributed_as, require

COUNT = 350
STEP = 0.02  # of the oracle's grid in log λ, where λ = σ²/ψ and ψ = Var(u₁ | u₂)
KINDS = ("lattice", "nearest", "bands", "blocks", "chain", "directed", "islands")
# The numbers of endogenous regressors and of excluded instruments.
FORMULAS = {
    (0, 0): "y ~ w",
    (1, 1): "y ~ w + [x0 ~ z0]",
    (1, 2): "y ~ w + [x0 ~ z0 + z1]",
    (2, 2): "y ~ w + [x0 + x1 ~ z0 + z1]",
}


def pose(problem):
    """Data from the model, with the eigenvectors and eigenvalues of the effects' covariance."""
    rng, n = problem.rng, problem.choose("n", (36, 100, 400, 401, 900), (10, 10, 3, 8, 1))
    prior = problem.choose("prior", ("default", "omega", "spatial", "published"), (7, 1, 1, 1))
    links = sparse.triu(problem.graph(n, KINDS, symmetric=True), format="csr")
    links.data = problem.choose("weights_span", (1.0, 10.0, 1e4), (3, 2, 1)) ** rng.random(
        links.nnz
    )
    w = (links + links.T).toarray()
    degree = w.sum(axis=1)
    island = 1.0 if prior in ("spatial", "published") else links.data.mean()
    mu, vectors = np.linalg.eigh(np.diag(np.where(degree > 0, degree, island)) - w)
    groups = connected_components(w)[0] - np.count_nonzero(degree == 0)
    values = np.r_[np.zeros(groups), 1 / mu[groups:]]

    m, excluded = problem.choose("shape", tuple(FORMULAS), (4, 2, 2, 1))
    signal = problem.signal_to_noise()
    signal = min(signal, 10) if prior == "published" else signal  # whose slopes are N(0, 1000)
    spatial = problem.choose("effects", (0, 1), (1, 3)) * problem.log_uniform("spatial", 0.1, 100)
    z = np.column_stack([np.ones(n), rng.standard_normal((n, 1 + excluded))])
    if problem.choose("smooth_regressor", (False, True)):
        z[:, 1] += vectors @ (np.sqrt(values / values.mean()) * rng.standard_normal(n))
    u2 = rng.standard_normal((n, m))
    strength = problem.log_uniform("strength", 2, 10 if prior == "published" else 1e4)
    x = np.column_stack([z[:, :2], 1 + strength * z[:, 2 : 2 + m] + 0.5 * z[:, 1:2] + u2])
    rho = problem.between("correlation", -0.9, 0.9) * (m > 0)
    noise = rho * u2[:, :1].sum(axis=1) + np.sqrt(1 - rho**2) * rng.standard_normal(n)
    v = spatial * vectors @ (np.sqrt(values / values.mean()) * rng.standard_normal(n))
    beta = signal * np.r_[1, 1, -np.ones(m) / strength]
    return SimpleNamespace(
        n=n, m=m, w=w, x=x, z=z, y=x @ beta + v + noise, prior=prior, values=values, vectors=vectors
    )


def least_squares(x, y):
    inverse = np.linalg.pinv(x)
    return inverse @ y, y - x @ (inverse @ y), inverse @ inverse.T


def prior_of(case):
    """The manual's priors. `scale` is the inverse Wishart's, and `gamma` a precision for γ."""
    m, (_, u1, by_x), (_, u2, by_z) = case.m, *fits(case)
    wishart, gamma = case.prior in ("omega", "published"), case.prior in ("spatial", "published")
    beta_sd = 10 * case.y.std() * np.sqrt(case.n * np.diag(by_x))
    first_sd = 10 * np.outer(np.sqrt(case.n * np.diag(by_z)), case.x[:, 2:].std(axis=0))
    if case.prior == "published":
        beta_sd[:] = first_sd[:] = np.sqrt(1000)
    beta_sd[0] = first_sd[0] = np.inf
    return SimpleNamespace(
        beta_sd=beta_sd,
        first_sd=first_sd,
        psi_df=wishart * (2 * m + 2),
        first_df=wishart * (m + 1),
        scale=np.eye(1 + m) if wishart else np.diag([1e-12 * u1.var(), *np.zeros(m)]),
        gamma=(not wishart) * u2.T @ u2 / (3 * u1 @ u1),
        shape=1.0 * gamma,
        rate=0.5 * gamma,
        share=not (wishart and gamma),
    )


def fits(case):
    return least_squares(case.x, case.y), least_squares(case.z, case.x[:, 2:])


def posterior(case, rng, size):
    """Weighted draws. (φ, λ, ψ) are proposed, and (β, γ) and Var(u₂) drawn exactly given them."""
    n, m, prior, (k, q) = case.n, case.m, prior_of(case), (case.x.shape[1], case.z.shape[1])
    (beta_hat, u1, _), (first_hat, u2, by_z) = fits(case)
    spread = case.values.mean()
    grid = np.arange(-30, 30, STEP) - np.log(spread)
    variances = 1 + np.exp(grid)[:, None] * case.values
    logdets = np.log(variances).sum(axis=1)
    columns = case.vectors.T @ np.column_stack([case.x, u2, case.z, u1])
    products = (columns[:, :, None] * columns[:, None, :]).reshape(n, -1)
    grams = (1 / variances @ products).reshape(len(grid), k + m + q + 1, -1)
    fixed = np.diag(np.r_[prior.beta_sd**-2.0, np.zeros(m)])
    fixed[k:, k:] = prior.gamma
    mean = np.r_[-beta_hat, np.zeros(m)]

    def integrate(cell, psi, gap):
        """The log posterior of (log λ, log ψ) and the normal for (β, γ), at φ = φ̂ + gap."""
        pick = np.tile(np.eye(k + m + q + 1)[:, np.r_[: k + m, -1]], (len(cell), 1, 1))
        pick[:, k + m : -1, k:-1] = -gap
        gram = pick.swapaxes(1, 2) @ grams[cell] @ pick
        gram[:, k:-1, k:-1] += prior.scale[1:, 1:]
        precision = gram[:, :-1, :-1] / psi[:, None, None] + fixed
        shift = gram[:, :-1, -1] / psi[:, None] + fixed @ mean
        best = np.linalg.solve(precision, shift[..., None])[..., 0]
        left = np.column_stack([-best, np.ones(len(cell))])
        squares = np.einsum("si,sij,sj->s", left, gram, left) + prior.scale[0, 0]
        squares += 2 * prior.rate * np.exp(-grid[cell])
        energy = squares / psi + np.sum((best - mean) @ fixed * (best - mean), axis=1)
        energy += logdets[cell] + np.linalg.slogdet(precision)[1] + (n + prior.psi_df) * np.log(psi)
        odds = grid[cell] + np.log(spread)
        share = prior.share * (special.log_expit(odds) + special.log_expit(-odds)) / 2
        density = share - energy / 2 - prior.shape * (grid[cell] + np.log(psi))
        return density, best, precision, np.maximum(squares, prior.scale[0, 0])

    cells, typical = np.arange(len(grid)), u1.var() / (1 + np.exp(grid) * spread)
    for _ in range(3):
        coarse, *_, squares = integrate(cells, typical, np.zeros((q, m)))
        typical = squares / (n + prior.psi_df - k)
    mass = special.softmax(0.7 * coarse)
    cell, step = rng.choice(cells, size, p=mass), rng.standard_t(5, size)
    psi = typical[cell] * np.exp(np.clip(step * np.sqrt(2 / n), -30, 30))
    log_weight = -np.log(mass[cell]) - stats.t.logpdf(step, 5)
    gap, omega22 = np.zeros((size, q, m)), np.zeros((size, m, m))
    if m:  # from the first stage's own posterior under flat coefficients
        first = stats.invwishart(n + prior.first_df - q, prior.scale[1:, 1:] + u2.T @ u2)
        omega22 = first.rvs(size, rng).reshape(size, m, m)
        shocks = np.linalg.cholesky(by_z) @ rng.standard_normal((size, q, m))
        gap = shocks @ np.linalg.cholesky(omega22).swapaxes(1, 2)
        log_weight -= np.sum(((first_hat + gap) / prior.first_sd) ** 2, axis=(1, 2)) / 2
    density, best, precision, _ = integrate(cell, psi, gap)
    root = np.linalg.cholesky(precision).swapaxes(1, 2)
    both = best + np.linalg.solve(root, rng.standard_normal((size, k + m, 1)))[..., 0]
    cross = np.einsum("sij,sj->si", omega22, both[:, k:])
    noise = psi + np.sum(cross * both[:, k:], axis=1)
    sigma2 = psi * np.exp(grid[cell] + STEP * rng.uniform(-0.5, 0.5, size))
    draws = {f"beta {j}": beta_hat[j] + both[:, j] for j in range(k)}
    draws |= {"noise": noise, "sigma2": sigma2, "share": 1 / (1 + noise / (sigma2 * spread))}
    if m:
        draws |= {"cross": cross[:, 0], "first noise": omega22[:, 0, 0]}
        draws["first stage"] = first_hat[2, 0] + gap[:, 2, 0]
    return draws, special.softmax(log_weight + density)


def disguise(problem, case):
    """The model on rescaled and shuffled input, and the units of y, X, Z and W."""
    rng, m, excluded = problem.rng, case.m, case.z.shape[1] - 2
    names = ["y", "w", *(f"x{j}" for j in range(m)), *(f"z{j}" for j in range(excluded))]
    free = case.prior != "published"
    units = np.array([problem.scale(f"{name}_unit") if free else 1.0 for name in names])
    w_unit = problem.scale("W_unit") if case.prior in ("default", "omega") else 1.0
    ids = np.array([f"r{k}" for k in rng.permutation(case.n)])
    values = np.column_stack([case.y, case.x[:, 1:], case.z[:, 2:]]) * units
    data = pd.DataFrame(values, columns=names).assign(id=ids).iloc[rng.permutation(case.n)]
    priors = {
        "omega": {"omega_df": m + 2, "omega_scale": np.diag(units[np.r_[0, 2 : 2 + m]] ** 2)},
        "spatial": {"spatial_shape": 1, "spatial_rate": 0.5 * units[0] ** 2},
    }.get(case.prior, case.prior)
    weights = js.Weights.from_sparse(sparse.csr_array(case.w * w_unit), ids=ids)
    solver = problem.choose("solver", ("auto", "products"), (1, 2))  # matters above 400 units
    options = {"weights": weights, "unit": "id", "priors": priors, "solver": solver}
    model = js.IVCAR(FORMULAS[m, excluded], data, **options)
    x, z = np.r_[1, units[1 : 2 + m]], np.r_[1, units[1], units[2 + m :]]
    return model, SimpleNamespace(y=units[0], x=x, z=z, w=w_unit, ids=ids)


def in_plain_units(case, draws, units):
    """β, φ, Ω and σ² as the oracle would have them."""
    errors = np.r_[units.y, units.x[2:]]
    first = np.zeros((*draws["beta"].shape[:2], 0, len(units.z)))
    if case.m:
        first = draws["first_stage"].values * units.z / errors[1:, None]
    return (
        draws["beta"].values * units.x / units.y,
        first,
        draws["omega"].values / np.outer(errors, errors),
        draws["sigma2_spatial"].values / units.y**2 / units.w,
    )


def check_posterior(problem, case, post, units):
    for size in (8_000, 80_000):
        theirs, weight = posterior(case, problem.rng, size)
        if (effective := 1 / (weight @ weight)) > 2000:
            break
    require("the oracle has too few effective draws", effective > 400)
    beta, first, omega, sigma2 = in_plain_units(case, post.draws, units)
    ours = {f"beta {j}": beta[..., j] for j in range(beta.shape[-1])}
    ours |= {"noise": omega[..., 0, 0], "sigma2": sigma2, "share": post.spatial_share().values}
    if case.m:
        ours |= {"cross": omega[..., 0, 1], "first noise": omega[..., 1, 1]}
        ours["first stage"] = first[..., 0, 2]
    for name, draws in ours.items():

        def cdf(point, values=theirs[name]):
            return weight @ (values <= point)

        distributed_as(name, draws, cdf, slack=1.25 / np.sqrt(effective))


def check_effects(case, post, units):
    """Given each draw, the effects are independent normals along the eigenvectors."""
    effects = post.spatial_effects(25).sel(unit=units.ids)
    beta, first, omega, sigma2 = in_plain_units(case, post.draws.sel(draw=effects["draw"]), units)
    gamma = np.linalg.solve(omega[..., 1:, 1:], omega[..., 1:, :1])[..., 0]
    psi = omega[..., 0, :1] - np.sum(gamma * omega[..., 0, 1:], axis=-1, keepdims=True)
    u2 = case.x[:, 2:].T - first @ case.z.T
    residual = (case.y - beta @ case.x.T - np.einsum("cdm,cdmn->cdn", gamma, u2)) @ case.vectors
    gain = sigma2[..., None] * case.values / (psi + sigma2[..., None] * case.values)
    v, free = effects.values / units.y @ case.vectors, case.values > 0
    close("a component's sum of effects", v[..., ~free], 0, 1e-6 * np.abs(v).max())
    z = (v - gain * residual)[..., free] / np.sqrt(psi * gain[..., free])
    close("the effects' mean error", z.mean(axis=(0, 1)), 0, Z_LIMIT / 10)
    close("the effects' variance", np.mean(z**2), 1, Z_LIMIT * np.sqrt(2 / z.size))


def compare_fit(fit, estimate, se, scale, within):
    count = len(estimate)
    close(f"{fit.method}'s estimate", fit.params[:count] / scale, estimate, within * se)
    close(f"{fit.method}'s standard error", fit.bse[:count] / scale, se, within * se)


def check_least_squares(case, model, units):
    projected = case.x - least_squares(case.z, case.x)[1]
    for method, design in (("ols", case.x), ("2sls", projected)):
        beta, _, inverse = least_squares(design, case.y)
        variance = np.sum((case.y - case.x @ beta) ** 2) / (case.n - len(beta))
        se = np.sqrt(variance * np.diag(inverse))
        compare_fit(model.fit(method), beta, se, units.y / units.x, 1e-4)


def check_maximum_likelihood(case, model, units):
    """Only where the likelihood has one clear peak: at a bound, the fit rightly warns."""
    start, residual, _ = least_squares(case.x, case.y)
    n, x, y = case.n, case.vectors.T @ case.x, case.vectors.T @ residual

    def profile(t):
        root = np.sqrt(1 + np.exp(t) * case.values)
        beta, left, inverse = least_squares(x / root[:, None], y / root)
        psi = left @ left / n
        return -n / 2 * np.log(2 * np.pi * np.e * psi) - np.log(root).sum(), beta, psi, inverse

    grid = np.arange(-20, 16, 0.25) - np.log(case.values.mean())
    heights = np.array([profile(t)[0] for t in grid])
    dip = np.minimum(heights[1:-1] - heights[:-2], heights[1:-1] - heights[2:])
    peaks = 1 + np.flatnonzero(dip > 0)
    if len(peaks) != 1:
        return
    if heights[peaks[0]] - max(heights[0], heights[peaks[0] :].min()) < 0.1:
        return
    bounds = grid[peaks[0] - 1], grid[peaks[0] + 1]
    t = optimize.minimize_scalar(lambda t: -profile(t)[0], bounds=bounds).x
    loglik, beta, psi, inverse = profile(t)
    parts = np.array([np.ones(n), np.exp(t) * case.values]) / (1 + np.exp(t) * case.values)
    variances = psi * np.exp([0, t])
    errors = variances * np.sqrt(np.diag(np.linalg.inv(parts @ parts.T / 2)))
    fit, scale = model.fit("ml_car"), np.r_[units.y / units.x, units.y**2, units.y**2 * units.w]
    se = np.r_[np.sqrt(psi * np.diag(inverse)), errors]
    compare_fit(fit, np.r_[start + beta, variances], se, scale, 0.01)
    close("the log-likelihood", fit.loglik + n * np.log(units.y), loglik, 1e-3)


def check(problem):
    case = pose(problem)
    model, units = disguise(problem, case)
    check_least_squares(case, model, units)
    check_maximum_likelihood(case, model, units)
    post = model.sample(seed=problem.seed)
    check_posterior(problem, case, post, units)
    if problem.choose("effects_checked", (False, True), (5, 1)):
        check_effects(case, post, units)
