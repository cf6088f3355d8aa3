"""Wolff's CES experiments and KLEM tables, with our results beside the published ones."""

import itertools
import warnings

import numpy as np
import pandas as pd
from reference_data import klem_box, klem_system
from targets import main

import jaxspatial as js

PRICES, QUANTITIES = ["p1", "p2", "p3"], ["x1", "x2", "x3"]
CUBE = js.Box(dict.fromkeys(PRICES, (0.5, 1.5)))
CENTRE = dict.fromkeys(PRICES, 1.0)

# fmt: off
SAMPLE = [
    (0.59404, 0.56000, 0.55000), (0.52200, 0.68344, 0.84049), (0.55812, 1.05000, 1.18890),
    (0.57451, 1.49900, 1.46040), (0.94357, 0.54122, 0.81883), (0.69551, 0.78415, 0.60475),
    (0.82898, 0.78613, 0.73893), (0.84189, 1.15940, 1.09310), (0.80024, 1.49740, 1.45910),
    (1.12530, 0.56597, 1.08850), (1.15600, 0.95502, 1.37150), (1.38970, 1.04470, 0.64871),
    (1.21790, 1.38860, 0.76997), (1.02370, 1.21050, 1.34420), (1.09690, 1.44260, 1.47270),
    (1.46630, 0.58908, 1.30410), (1.44160, 1.02990, 1.41120), (1.41350, 1.14770, 1.47790),
    (1.38970, 1.41070, 0.61131), (1.48110, 1.43560, 0.79465), (1.48060, 1.34620, 1.06060),
    (1.43460, 1.42840, 1.46580), (0.5, 0.5, 0.5), (1.5, 1.5, 1.5), (1.5, 0.5, 1.5), (0.5, 1.5, 1.5),
]
SCENARIOS = [(1, 1, 1), (1.2887, 1.2614, 0.87679), (3, 3, 3), (4.3989, 1.7672, 3.9123)]
# Mean and largest absolute error, and % of the grid that is not concave or not monotone.
FIRST_EXPERIMENT = {
    (1, "local"): (0.05208, 0.19692, 0, 17.33), (2, "local"): (0.02056, 0.07563, 3.11, 19.09),
    (1, "global"): (0.14395, 0.469, 0, 0), (2, "global"): (0.13266, 0.40808, 0, 0),
    (1, "cube, mean"): (0.095523, 0.29045, 0, 0), (2, "cube, mean"): (0.040248, 0.11591, 0, 0),
    (1, "cube, mode"): (0.093291, 0.2854, 0, 0), (2, "cube, mode"): (0.036739, 0.10759, 0, 0),
}
UNRESTRICTED_1947 = [
    (-0.0974, 0.4461, -0.1315, -0.2172), (0.0921, -0.1774, 0.0922, -0.0069),
    (-0.1579, 0.5362, -0.6167, 0.2384), (-0.0168, -0.0026, 0.0154, 0.0040),
]
LOCAL_1947 = [
    (-0.1488, 0.2897, -0.1412, 0.0004), (0.0598, -0.4092, 0.0888, 0.2606),
    (-0.1696, 0.5163, -0.6659, 0.3192), (0.0000, 0.0978, 0.0206, -0.1184),
]
# fmt: on


def ces(prices: object) -> pd.DataFrame:
    """Exact unit demands of a symmetric CES technology with ρ = 0.75."""
    p = np.array(prices, dtype=float)
    cost = np.sum(p**-3, axis=1, keepdims=True) ** (-1 / 3)
    return pd.DataFrame(np.hstack([p, (cost / p) ** 4]), columns=PRICES + QUANTITIES)


def cube(count: int) -> pd.DataFrame:
    return ces(list(itertools.product(np.linspace(0.5, 1.5, count), repeat=3)))


def aim(data: pd.DataFrame, order: int, region: object) -> js.CostSystem:
    return js.CostSystem(
        data, prices=PRICES, quantities=QUANTITIES, form="aim", order=order, region=region
    )


def errors(fit: js.CostFit, truth: pd.DataFrame) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # some predictions lie outside the region
        return np.abs(fit.predict(truth) - truth[QUANTITIES]).to_numpy()


def beside(ours: object, theirs: object, digits: int) -> list[str]:
    return [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours, theirs, strict=True)]


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string()}")


def first_experiment() -> None:
    data, grid, rows = cube(4), cube(20), {}
    for order in (1, 2):
        regional = aim(data, order, CUBE)
        fits = {
            "local": aim(data, order, js.Points(CENTRE)).fit(),
            "global": aim(data, order, "global").fit(),
            "cube, mean": regional.sample(progress=False).estimate("mean"),
            "cube, mode": regional.fit(),
        }
        for name, fit in fits.items():
            miss, theirs = errors(fit, grid), FIRST_EXPERIMENT[order, name]
            shares = (
                100 * fit.violations(CUBE, resolution=20)[["concave_prices", "monotone_prices"]]
            )
            rows[f"AIM({order})", name] = beside([miss.mean(), miss.max()], theirs[:2], 4) + beside(
                shares, theirs[2:], 1
            )
    columns = ["mean error", "largest error", "% not concave", "% not monotone"]
    show("CES experiment I: ours (published)", pd.DataFrame(rows, index=columns).T)


def second_experiment() -> None:
    data, scenarios, rows = ces(SAMPLE), ces(SCENARIOS), {}
    regions = {
        "local": js.Points(CENTRE),
        "global": "global",
        "cube": CUBE,
        "strings": js.Strings(scenarios, center=CENTRE),
    }
    for order, (name, region) in itertools.product((1, 2), regions.items()):
        fit = aim(data, order, region).fit()
        means = [errors(fit, truth).mean() for truth in (data, scenarios, cube(20))]
        shares = 100 * fit.violations(CUBE, resolution=20)[["concave_prices", "monotone_prices"]]
        rows[f"AIM({order})", name] = [*means, *shares]
    columns = [
        "error, sample",
        "error, scenarios",
        "error, cube",
        "% not concave",
        "% not monotone",
    ]
    table = pd.DataFrame(rows, index=columns).T
    show("CES experiment II, at the mode", table.round(4))
    gain = 100 * (1 - table.xs("strings", level=1) / table.xs("cube", level=1)).iloc[:, :2]
    show(
        "% less error on the strings than on the cube",
        gain.round().assign(published=["over 40", "over 83"]),
    )


def klem() -> None:
    free, prices_only = klem_system().fit(), {"conditions": ["concave_prices", "monotone_prices"]}
    first_year = {"pk": 1, "pl": 1, "pe": 1, "pm": 1, "y": 196.205, "t": 1}
    models = {
        "global, concave": (klem_system(region="global", conditions=["concave_prices"]), 0.52),
        "global, all": (klem_system(region="global"), 0.27),
        "1947, all": (klem_system(region=js.Points(first_year)), 1.26),
        "[1, 1.5], prices": (klem_system(region=klem_box(1, 1.5), **prices_only), 1.26),
        "[0.5, 3], prices": (klem_system(region=klem_box(0.5, 3), **prices_only), 0.76),
        "[1, 1.5], all": (klem_system(region=klem_box(1, 1.5)), 1.26),
        "[0.5, 3], all": (klem_system(region=klem_box(0.5, 3)), 0.27),
        "strings, all": (klem_system(region="string"), 1.26),
    }
    rows = {}
    for name, (model, published) in models.items():
        fit = model.fit()
        kept = np.linalg.det(free.sigma) / np.linalg.det(fit.sigma)
        rows[name] = [f"{fit.loglik:.3f}", *beside([kept], [published / 1.44], 3), fit.regularity]
    columns = ["log-likelihood", "share of 1/|Σ| kept", "regularity"]
    show(
        f"KLEM modes: ours (published). Unrestricted: {free.loglik:.3f}",
        pd.DataFrame(rows, index=columns).T,
    )

    order = ["concave_prices", "monotone_prices", "convex_output", "monotone_output"]
    published = {(1, 1.5): (100, 0, 4.0, 0), (0.5, 3): (100, 3.1, 31.2, 1.3)}
    rows = {
        str(e): beside(100 * free.violations(klem_box(*e))[order], v, 1)
        for e, v in published.items()
    }
    show(
        "% of each cube that the unrestricted estimate violates", pd.DataFrame(rows, index=order).T
    )

    local = models["1947, all"][0].fit()
    for name, fit, theirs in (
        ("Unrestricted", free, UNRESTRICTED_1947),
        ("Local", local, LOCAL_1947),
    ):
        ours = fit.elasticities(1947, observed=True)
        cells = [beside(*pair, 4) for pair in zip(ours.to_numpy(), theirs, strict=True)]
        show(f"{name} price elasticities in 1947", pd.DataFrame(cells, ours.index, ours.columns))

    rows = {}
    for name, theirs in (
        ("global, concave", (0.00102, 0.0145, 0.04007)),
        ("strings, all", (-0.20928, -0.1412, -0.07555)),
    ):
        model = models[name][0]
        draws = (
            model.sample(5000, progress=False)
            .elasticities(1947, observed=True)
            .sel(input="qk", price="pe")
        )
        mode = model.fit().elasticities(1947, observed=True).loc["qk", "pe"]
        rows[name] = beside([np.quantile(draws, 0.05), mode, np.quantile(draws, 0.95)], theirs, 4)
    show(
        "Capital's elasticity to the price of energy",
        pd.DataFrame(rows, index=["5%", "mode", "95%"]).T,
    )
    show("Tests of the theory on the strings", models["strings, all"][0].test_regularity().round(3))


if __name__ == "__main__":
    main(first_experiment, second_experiment, klem)
