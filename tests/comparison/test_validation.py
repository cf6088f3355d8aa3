"""Blocked cross-validation against the same loop by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import archipelago

import jaxspatial as js
from jaxspatial.weights.blocks import blocks

DATA, WEIGHTS = js.datasets.boston()
FORMULA = "np.log(CMEDV) ~ RM + np.log(LSTAT)"


def validate(formula=FORMULA, data=DATA, **options):
    options = {"weights": WEIGHTS, "unit": "TRACT"} | options
    return js.cross_validate(js.SpatialRegression, formula, data, **options)


def test_blocks_are_equal_and_compact():
    links = js.Weights.lattice(30, 30).sparse.tocoo()
    labels = blocks(links.tocsr(), 7)
    assert np.ptp(np.bincount(labels)) <= 1
    assert np.mean(labels[links.row] != labels[links.col]) < 0.12  # 6/7 if they were scattered
    assert np.ptp(np.bincount(blocks(archipelago().sparse, 4))) <= 1


def test_least_squares_matches_statsmodels():
    data = DATA.assign(part=DATA["TOWNNO"] % 3).sample(frac=1, random_state=0)
    result = validate(data=data, folds="part", lag=False, weights=None)
    frames = [
        smf.ols(FORMULA, data[data["part"] != k])
        .fit()
        .get_prediction(data[data["part"] == k])
        .summary_frame()
        .set_axis(data.index[data["part"] == k])
        for k in range(3)
    ]
    theirs, y = pd.concat(frames).loc[data.index], np.log(data["CMEDV"])
    assert result.predictions.index.tolist() == data["TRACT"].tolist()
    assert result.predictions["upper"].to_numpy() == pytest.approx(theirs["obs_ci_upper"])
    scores = result.scores.loc["all"]
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((y - theirs["mean"]) ** 2)))
    inside = y.between(theirs["obs_ci_lower"], theirs["obs_ci_upper"])
    assert scores["coverage"] == pytest.approx(inside.mean())


@pytest.mark.parametrize("buffer", [0, 1])
def test_a_fold_never_sees_its_own_outcomes_or_its_buffers(buffer):
    before = validate(folds=3, buffer=buffer).predictions
    inside = (before["fold"] == 0).to_numpy()
    links = WEIGHTS.subset(DATA["TRACT"]).sparse
    near = inside | (links @ inside > 0)
    spoilt = DATA.assign(CMEDV=DATA["CMEDV"] * np.where(near, 3, 1))
    after = validate(data=spoilt, folds=3, buffer=buffer).predictions
    assert np.allclose(before["mean"][inside], after["mean"][inside]) == bool(buffer)


def test_a_panel_is_cut_by_unit():
    panel, lattice = js.SpatialFrontier.simulate(36, 3)
    options = {"weights": lattice, "unit": "firm", "time": "year", "effects": "random"}
    result = validate("y ~ x", panel, folds=2, **options)
    assert (result.predictions.groupby("firm")["fold"].nunique() == 1).all()
    assert result.scores["rows"].tolist() == [54, 54, 108]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"dynamic": True}, "without the last periods"),
        ({"weights": None, "lag": False}, "Without weights there are no blocks"),
        ({"formula": "scale(CMEDV) ~ RM"}, "code this outcome anew"),
        ({"formula": "CMEDV ~ C(TOWN)"}, "Without fold .*TOWN"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(js.InputError, match=message):
        validate(**options)


def test_row_weights_reach_the_predictions():
    data = DATA.assign(size=1 + 3 * (DATA["TRACT"] % 2))
    rows = validate(data=data, folds=2, lag=False, row_weights="size").predictions
    sd = rows.groupby([data["size"].to_numpy(), "fold"])["sd"].median()
    assert (sd[1] / sd[4]).to_numpy() == pytest.approx(2, rel=0.05)


def test_a_unit_cut_off_by_a_fold_does_not_tie_the_lag_to_the_outcomes_origin():
    links, ids = WEIGHTS.sparse, WEIGHTS.ids
    data = DATA.assign(part=(DATA["TOWNNO"] < 20) | DATA["TRACT"].isin(ids[links[[400]].indices]))
    plain, moved = (validate(f"I(CMEDV + {c}) ~ RM", data, folds="part") for c in (0, 1000))
    assert moved.scores["rmse"].to_numpy() == pytest.approx(plain.scores["rmse"], rel=1e-4)
