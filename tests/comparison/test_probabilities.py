"""Model probabilities against dense quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space
from scipy.special import gammaln, logsumexp

import jaxspatial as js
from jaxspatial.models.regression.evidence import FORMS


def nodes(low, high, count):
    points, weights = np.polynomial.legendre.leggauss(count)
    return list(zip(low + (high - low) * (points + 1) / 2, weights / 2, strict=True))


def dense_evidence(y, x, slopes, w, limits, form, member=None, turn=None, count=60):
    """The Durbin terms' prior goes into the covariance. `turn` removes fixed effects."""
    lag, error, durbin = FORMS[form]
    extra = w @ slopes
    if turn is not None:
        y, x, extra, w = turn.T @ y, turn.T @ x, turn.T @ extra, turn.T @ w @ turn
    (n, k), heights, absent = x.shape, [], [(0, 1)]
    one, roots = np.eye(n), np.linalg.eigvals(w)
    phi, mass = np.array(nodes(*limits, 200) if lag else absent).T
    for tau, first in nodes(*limits, count) if error else absent:
        for share, second in absent if member is None else nodes(0, 1, count):
            cov = one if member is None else one + share / (1 - share) * member @ member.T
            white = np.linalg.solve(np.linalg.cholesky(cov), one - tau * w)
            added = white @ extra - white @ x @ np.linalg.lstsq(white @ x, white @ extra)[0]
            prior = one + durbin * n * added @ np.linalg.pinv(added)
            white = np.linalg.solve(np.linalg.cholesky(prior), white)
            q, r = np.linalg.qr(white @ x)
            left = (one - q @ q.T) @ white @ (y[:, None] - np.outer(w @ y, phi))
            height = np.log(np.abs(1 - np.outer(phi, roots))).sum(axis=1)
            height -= (n - k) / 2 * np.log(np.pi * np.sum(left**2, axis=0))
            height += np.linalg.slogdet(white)[1] - np.linalg.slogdet(r)[1] + gammaln((n - k) / 2)
            heights.append(height + np.log(mass * first * second))
    return logsumexp(heights)


def columbus(scale=1.0):
    data, weights = js.datasets.columbus()
    data = data.assign(CRIME=data["CRIME"] * scale, INC=data["INC"] / scale)
    nearest = js.Weights.knn(data[["X", "Y"]].to_numpy(), 4, ids=data["POLYID"])
    model = js.SpatialRegression("CRIME ~ INC + HOVAL", data, weights=weights, unit="POLYID")
    return data, model, {"queen": weights, "nearest": nearest}


def test_forms_and_weights_on_columbus():
    data, model, candidates = columbus()
    table = model.model_probabilities(list(FORMS), weights=candidates)
    slopes = data[["INC", "HOVAL"]].to_numpy()
    x, y, expected = np.column_stack([np.ones(49), slopes]), data["CRIME"].to_numpy(), []
    for name, form in table.index:
        weights = candidates[name or "queen"]
        limits = js.SpatialRegression("CRIME ~ 1", data, weights=weights, unit="POLYID").bounds
        w = weights.row_standardized().sparse.toarray()
        expected.append(dense_evidence(y, x, slopes, w, limits["rho_lag"], form))
    assert len(table) == 13
    assert table["log_marginal_likelihood"].to_numpy() == pytest.approx(expected, abs=2e-3)
    assert table["probability"].to_numpy() == pytest.approx(
        np.exp(expected - logsumexp(expected)), rel=3e-3
    )


def test_units_change_no_probability():
    one, other = (columbus(scale)[1].model_probabilities()["probability"] for scale in (1, 1e9))
    assert list(one.index) == list(other.index)
    assert one.to_numpy() == pytest.approx(other.to_numpy(), rel=1e-4)


@pytest.mark.parametrize("effects", ["random", "fixed", "two_way"])
def test_panels(effects):
    rng, weights = np.random.default_rng(0), js.Weights.lattice(3, 4)
    units, periods = np.repeat(np.arange(12), 3), np.arange(36) % 3
    x = rng.standard_normal((36, 1))
    y = x[:, 0] + rng.standard_normal(36) + rng.standard_normal(12)[units]
    data = pd.DataFrame({"id": units, "t": periods, "x": x[:, 0], "y": y})
    model = js.SpatialRegression(
        "y ~ x", data, weights=weights, unit="id", time="t", effects=effects
    )
    w, member = np.kron(weights.row_standardized().sparse.toarray(), np.eye(3)), np.eye(12)[units]
    dummies = np.hstack([member, np.eye(3)[periods] * (effects == "two_way")])
    options = {"member": member} if effects == "random" else {"turn": null_space(dummies.T)}
    design = np.column_stack([np.ones(36), x]) if effects == "random" else x
    table = model.model_probabilities(["none", "lag", "durbin_error"])
    for form, value in table["log_marginal_likelihood"].items():
        dense = dense_evidence(y, design, x, w, (-1, 1), form, count=24, **options)
        assert value == pytest.approx(dense, abs=2e-3), form


def test_bad_requests_are_refused():
    data, model, candidates = columbus()
    with pytest.raises(js.InputError, match="A form must be one of"):
        model.model_probabilities("sar")
    with pytest.raises(js.InputError, match="dict of candidates"):
        model.model_probabilities(weights=candidates["queen"])
    two = {"weights": candidates["queen"], "error_weights": candidates["nearest"], "error": True}
    with pytest.raises(js.InputError, match="Each form has one W"):
        js.SpatialRegression("CRIME ~ INC", data, unit="POLYID", **two).model_probabilities()
    bare = js.SpatialRegression("CRIME ~ 1", data, weights=candidates["queen"], unit="POLYID")
    with pytest.raises(js.InputError, match="no regressor to lag"):
        bare.model_probabilities()
