"""TripleDifference against the dense regression, and on real loads with planted and no effects.

`planted` and `placebos` need vic_elec.csv and sa_elec.csv in the folder named by JAXSPATIAL_DATA.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from targets import at_least, main

import jaxspatial as js
from jaxspatial.models.load.simulate import ZONES

STATES = {"VIC": "Australia/Melbourne", "SA": "Australia/Adelaide"}
CONTROLS = "C(year) + C(state) * C(week) + weekday + C(state) : (heat + I(heat**2) + cool)"
SEASONS = [
    ("01-08", "02-28"),
    ("03-01", "04-30"),
    ("05-01", "06-30"),
    ("07-01", "08-26"),
    ("08-27", "10-27"),
    ("10-28", "12-20"),
]
KINDS = {
    "by date": {},
    "Newey-West": {"errors": "newey_west"},
    "by week": {"cluster": "week"},
}


def speed() -> None:
    """The whole call from the DataFrame, against statsmodels' fit on a ready-made design."""
    import statsmodels.api as sm
    from formulaic import model_matrix

    data = js.TripleDifference.simulate(62)
    local = pd.concat(
        rows["time"].dt.tz_convert(ZONES[name]).dt.tz_localize(None)
        for name, rows in data.groupby("region")
    )
    data = data.assign(
        date=local.dt.normalize(),
        slot=2 * local.dt.hour + local.dt.minute // 30,
        year=local.dt.year,
        week=(local.dt.day_of_year - local.dt.is_leap_year - 239) // 7,
        weekday=local.dt.day_name(),
    )
    weather = [f"weather{k}" for k in range(9)]
    data[weather] = np.random.default_rng(0).standard_normal((len(data), 9))
    data = data[data.groupby(["region", "date"])["slot"].transform("size") == 48]
    controls = " + ".join(
        ["C(region) * C(week) + C(year) + weekday + temperature + I(temperature**2)", *weather]
    )

    def ours(errors: str) -> tuple[js.LoadFit, float]:
        began = time.perf_counter()
        columns = {"time": "time", "region": "region", "treated": "treated"}
        fit = js.TripleDifference(f"load ~ {controls}", data, **columns, timezone=ZONES).fit(errors)
        return fit, time.perf_counter() - began

    x = np.column_stack([model_matrix(controls, data), data["treated"]]).astype(float)
    dense = (np.eye(48)[data["slot"]][:, :, None] * x[:, None]).reshape(len(x), -1)
    midday = data["load"].where(data["slot"].between(24, 28))
    y = np.log(data["load"] / midday.groupby([data["region"], data["date"]]).transform("mean"))
    print(f"{len(dense):,} rows, {dense.shape[1]:,} coefficients")
    began = time.perf_counter()
    inverse = cho_solve(cho_factor(dense.T @ dense), np.eye(dense.shape[1]))
    beta = inverse @ (dense.T @ y.to_numpy())
    by_hand = time.perf_counter() - began
    began = time.perf_counter()
    theirs = sm.OLS(y.to_numpy(), dense, hasconst=True).fit(
        cov_type="cluster", cov_kwds={"groups": pd.factorize(data["date"])[0]}
    )
    seconds = time.perf_counter() - began
    print(f"statsmodels, clustered: {seconds:.1f} s. Its Newey–West errors take minutes more.")
    print(f"Dense Cholesky, with no robust errors: {by_hand:.1f} s")
    for errors in ("clustered", "newey_west"):
        fit, own = min((ours(errors) for _ in range(3)), key=lambda run: run[1])
        print(f"{errors}: {own:.2f} s, {by_hand / own:.0f} times as fast as dense Cholesky")
        at_least(f"Times as fast as statsmodels, {errors}", seconds / own, 10)
        if errors == "clustered":
            gaps = np.abs(fit.params - beta).max(), np.abs(fit.bse / theirs.bse - 1).max()
            print("Largest gap in a coefficient {:.0e}, and in an error {:.0e} of it".format(*gaps))


def real_loads() -> pd.DataFrame:
    folder = Path(os.environ.get("JAXSPATIAL_DATA", ""))
    paths = {state: folder / f"{state.lower()}_elec.csv" for state in STATES}
    if not all(path.is_file() for path in paths.values()):
        print("Skipped: set JAXSPATIAL_DATA to the folder of vic_elec.csv and sa_elec.csv.")
        sys.exit()
    data = pd.concat([pd.read_csv(p).assign(state=s) for s, p in paths.items()], ignore_index=True)
    degrees = data["temperature"] - 18.33
    return data.assign(
        time_utc=pd.to_datetime(data["time_utc"]),
        heat=(-degrees).clip(lower=0),
        cool=degrees.clip(lower=0),
    )


def study(
    data: pd.DataFrame, first: str, last: str, year: int, more: str = ""
) -> js.TripleDifference:
    """Victoria treated between two days of one year, with the same days of the other years."""
    season = data[data["time_local"].str[5:10].between(first, last)]
    return js.TripleDifference(
        f"demand ~ {CONTROLS}{more}" + " + holiday" * bool(season["holiday"].any()),
        season,
        time="time_utc",
        region="state",
        timezone=STATES,
        treated={"VIC": (f"{year}-{first}", f"{year}-{last}")},
    )


def planted() -> None:
    """Victoria's load in 2013 is raised 6% from 07:00 to 09:00, and cut 8% from 17:00 to 21:00."""
    data = real_loads()
    clock = data["time_local"].str[11:]

    def effect(times: pd.Series) -> pd.Series:
        return 0.06 * times.between("07:00", "08:30") - 0.08 * times.between("17:00", "20:30")

    treated = (data["state"] == "VIC") & data["time_local"].str.startswith("2013")
    changed = data.assign(demand=data["demand"] * (1 + treated * effect(clock)))
    fits = {
        "as recorded": study(data, "08-27", "10-27", 2013).fit(),
        "planted": study(changed, "08-27", "10-27", 2013).fit(),
    }
    table = fits["planted"].effects()
    truth = np.average(effect(table.index.to_series()), weights=table["baseline"])
    print(f"Planted total {100 * truth:.2f}%")
    for name, fit in fits.items():
        rows = pd.concat([fit.effects().loc[["08:00", "19:00"]], fit.total()])
        print(name, (100 * rows[["estimate", "se"]]).round(2), sep="\n")


def _placebos(data: pd.DataFrame, more: str, years: tuple[int, ...]) -> pd.DataFrame:
    rows = {}
    for first, last in SEASONS:
        for year in years:
            model = study(data, first, last, year, more)
            totals = {kind: model.fit(**how).total().iloc[0] for kind, how in KINDS.items()}
            errors = {kind: total["se"] for kind, total in totals.items()}
            rows[f"{first} to {last}", year] = {"estimate": totals["by date"]["estimate"], **errors}
    return 100 * pd.DataFrame(rows).T


def placebos() -> None:
    """Totals and their errors, in percent, where the clocks followed the usual rules."""
    data = real_loads()
    data["year"] = data["time_local"].str[:4].astype(int)
    midday = data["demand"].where(data["time_local"].str[11:].between("12:00", "14:00"))
    means = data.assign(midday=midday).groupby(["state", "year"])[["midday", "demand"]].mean()
    print("Midday load over mean load", (means["midday"] / means["demand"]).unstack().round(3))
    data["drift"] = (data["state"] == "VIC") * (data["year"] - 2013)
    # With a drift, the three years of a season give one test between them.
    for name, more, years in [
        ("The paper's design", "", (2012, 2013, 2014)),
        ("With a linear drift between the states", " + drift", (2013,)),
    ]:
        table = _placebos(data, more, years)
        print(name, table.round(2), sep="\n")
        print(f"Root mean square of the estimates: {np.sqrt(np.mean(table['estimate'] ** 2)):.2f}")
        for kind in KINDS:
            rejected = (table["estimate"].abs() > 1.96 * table[kind]).sum()
            print(f"{kind}: mean error {table[kind].mean():.2f}; {rejected} reject at 5%")


if __name__ == "__main__":
    main(speed, planted, placebos)
