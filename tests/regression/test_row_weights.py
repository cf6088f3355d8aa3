"""Observation weights in the likelihood and the posterior, against dense matrices."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxspatial as js

WEIGHTS = js.Weights.knn(
    np.random.default_rng(0).random((30, 2)), 4, ids=[f"u{k}" for k in range(30)]
)
LAYOUTS = [("one", None), ("nested", "random"), ("nested", "pooled")]
LAYOUTS += [("panel", effects) for effects in ("pooled", "random", "fixed", "two_way")]


def case(layout, effects, **options):
    rng, w = np.random.default_rng(1), WEIGHTS.row_standardized().sparse.toarray()
    unit = np.repeat(np.arange(30), {"one": 1, "panel": 3, "nested": 1 + np.arange(30) % 3}[layout])
    member, n = np.eye(30)[unit], len(unit)
    w = np.kron(w, np.eye(3)) if layout == "panel" else member @ w @ np.linalg.pinv(member)
    size, x = rng.uniform(1, 20, n), rng.standard_normal(n)
    errors = rng.normal(0, 2 / np.sqrt(size)) + member @ rng.standard_normal(30)
    y = np.linalg.solve(np.eye(n) - 0.4 * w, 2 * x + np.linalg.solve(np.eye(n) - 0.3 * w, errors))
    data = pd.DataFrame(
        {"id": WEIGHTS.ids[unit], "t": np.arange(n) % 3, "x": x, "y": y, "size": size}
    )
    options = {
        "error": True,
        "effects": effects,
        "time": "t" if layout == "panel" else None,
    } | options
    model = js.SpatialRegression(
        "y ~ x", data, weights=WEIGHTS, unit="id", row_weights="size", **options
    )
    return SimpleNamespace(model=model, data=data, w=w, member=member, effects=effects)


def moments(c, p):
    """The mean, covariance and values of contrasts that are free of any fixed effects."""
    n, size = len(c.w), c.data["size"].to_numpy()
    dummies = {"fixed": c.member, "two_way": np.hstack([c.member, np.eye(3)[c.data["t"]]])}
    free = linalg.null_space(dummies[c.effects].T).T if c.effects in dummies else np.eye(n)
    spread = free @ np.linalg.inv(np.eye(n) - p["rho_lag"] * c.w)
    noise = spread @ np.linalg.inv(np.eye(n) - p["rho_error"] * c.w)
    inner = (
        np.diag(p["sigma2"] * size.mean() / size) + p.get("sigma2_unit", 0) * c.member @ c.member.T
    )
    mean = spread @ (p.get("Intercept", 0) + p["x"] * c.data["x"].to_numpy())
    return mean, noise @ inner @ noise.T, free @ c.data["y"].to_numpy()


def loglik(c, p):
    mean, cov, y = moments(c, p)
    return stats.multivariate_normal(mean, cov).logpdf(y)


@pytest.mark.parametrize(("layout", "effects"), LAYOUTS)
def test_the_likelihood_its_peak_and_its_information(layout, effects):
    c = case(layout, effects)
    fit = c.model.fit()
    assert fit.loglik == pytest.approx(loglik(c, fit.params), abs=1e-6)
    precision, means, covs = np.linalg.inv(moments(c, fit.params)[1]), [], []
    for step in 1e-4 * np.diag(fit.bse):
        assert abs(loglik(c, fit.params + step) - loglik(c, fit.params - step)) < 2e-7
        up, down = moments(c, fit.params + step), moments(c, fit.params - step)
        means.append((up[0] - down[0]) / (2 * step.sum()))
        covs.append(precision @ (up[1] - down[1]) / (2 * step.sum()))
    information = means @ precision @ np.transpose(means) + np.einsum("aij,bji->ab", covs, covs) / 2
    np.testing.assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-4)


def test_random_probes_give_the_same_errors(monkeypatch):
    model = case("panel", "random").model
    exact = model.fit().bse
    monkeypatch.setattr("jaxspatial.linalg.probes.EXACT_LIMIT", 10)
    np.testing.assert_allclose(model.fit().bse, exact, rtol=0.02)


def test_the_posterior_matches_quadrature(tmp_path):
    c = case("one", None, error=False)
    post, root = c.model.sample(4000, chains=2), np.sqrt(c.data["size"].to_numpy())
    grid = np.linspace(*c.model.bounds["rho_lag"], 402)[1:-1]
    filters = np.eye(30) - grid[:, None, None] * c.w
    x = np.column_stack([root, root * c.data["x"]])
    squares = np.linalg.lstsq(x, (root * (filters @ c.data["y"].to_numpy())).T)[1]
    mass = np.abs(np.linalg.det(filters)) * squares ** (-28 / 2)
    row = post.summary().loc["rho_lag"]
    assert row["mean"] == pytest.approx(
        grid @ mass / mass.sum(), abs=4 * row["sd"] / row["ess_bulk"] ** 0.5
    )
    post.save(tmp_path / "post.nc")
    pd.testing.assert_series_equal(js.load(tmp_path / "post.nc").residuals(), post.residuals())


def test_fixed_effects_are_weighted_dummies():
    c = case("panel", "fixed", lag=False, error=False)
    options = {"lag": False, "unit": "id", "time": "t", "row_weights": "size"}
    pooled, dummies = (
        js.SpatialRegression(f, c.data, **options).fit() for f in ("y ~ x", "y ~ x + C(id)")
    )
    for fit in (c.model.fit(), c.model.fit("ols")):
        np.testing.assert_allclose(
            fit.residuals().sort_index(), dummies.residuals().sort_index(), atol=1e-9
        )
        statistic = js.stats.likelihood_ratio(pooled, fit)["statistic"]
        assert statistic == pytest.approx(2 * (dummies.loglik - pooled.loglik))


def test_new_rows_weights_are_on_the_users_scale():
    data = case("one", None).data.set_index("id")
    sds = []
    for scaled in (data, data.assign(size=1000 * data["size"])):
        fit = js.SpatialRegression("y ~ x", scaled[:25], lag=False, row_weights="size").fit()
        sds.append(fit.predict(scaled[25:], row_weights="size")["sd"])
    np.testing.assert_allclose(*sds)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "heavy"])
def test_a_weight_that_is_no_positive_number_is_refused(value):
    data = case("one", None).data.set_index("id").astype({"size": object})
    data.loc["u3", "size"] = value
    with pytest.raises(js.InputError, match="has none for ids 'u3'"):
        js.SpatialRegression("y ~ x", data, lag=False, row_weights="size")
    if value is np.nan:
        model = js.SpatialRegression("y ~ x", data, lag=False, row_weights="size", missing="drop")
        assert model.fit().nobs == 29
