"""Cost data as people have it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxspatial as js

pytestmark = pytest.mark.filterwarnings("ignore:.*bound")


def costs(data, prices=("p1", "p2"), **options):
    columns = {"prices": list(prices), "quantities": ["x1", "x2"], "output": "q", "time": "t"}
    fit = js.CostSystem(data, **columns, **options).fit()
    return fit.elasticities().to_numpy()


def cost_data():
    rng = np.random.default_rng(0)
    p1, p2, q = rng.integers(32, 128, (3, 60)) / 64
    x1, x2 = q * (1 + np.sqrt([p2 / p1, p1 / p2]) + rng.normal(0, 0.05, (2, 60)))
    return pd.DataFrame({"p1": p1, "p2": p2, "q": q, "t": np.arange(60), "x1": x1, "x2": x2})


COSTS = cost_data()


@pytest.mark.parametrize("form", ["generalized_leontief", "translog"])
def test_a_cost_system(form):
    expected = costs(COSTS, form=form)
    rescaled = COSTS * [1e-6, 1, 1e9, 1, 1e6, 1] + [0, 0, 0, 1960, 0, 0]
    regular = (costs(data, form=form, region="observations") for data in (rescaled, COSTS))
    np.testing.assert_allclose(*regular, rtol=1e-4)
    for data in (
        COSTS[::-1].convert_dtypes(dtype_backend="pyarrow"),
        COSTS.convert_dtypes().astype({"p1": "float32"}).set_axis([0, 1] * 30),
        rescaled,
        pl.from_pandas(COSTS).lazy(),
        pa.table(COSTS),
    ):
        np.testing.assert_allclose(costs(data, form=form), expected, rtol=1e-4)
    renamed = COSTS.rename(columns={"p1": "prix réel"})
    np.testing.assert_allclose(costs(renamed, ["prix réel", "p2"], form=form), expected)
    gap = COSTS.assign(q=COSTS["q"].mask(COSTS["t"] == 0))
    np.testing.assert_allclose(costs(gap, missing="drop", form=form), costs(COSTS[1:], form=form))
    with pytest.raises(js.InputError, match="stored as text"):
        costs(COSTS.astype({"q": str}))
