"""The three load studies, against one dense regression on the whole table."""

import numpy as np
import pandas as pd

import jaxspatial as js
from stress.checks import close

COUNT = 100


def make_table(problem, regions, years, days, slots, levels):
    """Clock times without a zone. `weather` is `heat` in other units, with another zero."""
    rng = problem.rng
    cells = [range(count) for count in (regions, years, days, slots)]
    table = pd.MultiIndex.from_product(cells, names=["r", "y", "d", "h"]).to_frame(index=False)
    table["region"] = np.array(["north", "south", "west"])[table["r"]]
    starts = pd.to_datetime((2013 + table["y"]).astype(str) + "-05-01")
    table["date"] = starts + pd.to_timedelta(table["d"], "D")
    table["time"] = table["date"] + pd.to_timedelta(table["h"] * (1440 // slots), "min")
    table["treated"] = (table["r"] == 0) & (table["y"] == 1)
    table["heat"] = rng.integers(-512, 513, len(table)) / 256  # exact beside any offset below
    offset = problem.choose("offset", [0, 273, 2.0**20, 2.0**34], [3, 3, 1, 1])
    unit = problem.scale("weather")
    unit = 2.0 ** np.round(np.log2(unit)) if offset > 1e3 else unit
    table["weather"] = (table["heat"] + offset) * unit
    angle = 2 * np.pi * table["h"] / slots
    signal = np.cos(angle + table["r"]) + 0.3 * table["heat"] + table["treated"] * np.sin(angle)
    noise = rng.standard_normal(len(table)) + rng.standard_normal(len(table) // slots).repeat(slots)
    shape = signal + noise / problem.signal_to_noise()
    shape *= 0.1 / shape.std()
    table["load"] = (shape if levels else np.exp(shape)) * problem.scale("load")
    return table


def interacted(table, columns, slots):
    x = np.column_stack(columns).astype(float)
    return np.hstack([x * (table["h"] == h).to_numpy()[:, None] for h in range(slots)])


def last_effects(x, y, slots, linked, factor):
    """Each time of day's last coefficient and their covariance. `linked` weights pairs of rows."""
    inverse = np.linalg.pinv(x)
    beta = inverse @ y
    last = np.arange(1, slots + 1) * (x.shape[1] // slots) - 1
    pulls = inverse[last] * (y - x @ beta)
    return beta[last], pulls @ linked @ pulls.T * factor / (len(y) - x.shape[1])


def by_date(table):
    dates = pd.factorize(table["date"])[0]
    groups = dates.max() + 1
    return dates[:, None] == dates, groups / (groups - 1) * (len(table) - 1)


def compare(fit, beta, cov, baseline, levels):
    slope = np.ones_like(beta) if levels else np.exp(beta)
    effect = beta if levels else np.expm1(beta)
    shares = np.full(len(beta), 1 / len(beta)) if levels else baseline / baseline.sum()
    se = np.sqrt(np.diag(cov)) * slope
    total_se = np.sqrt((shares * slope) @ cov @ (shares * slope))
    effects, total, within = fit.effects(), fit.total().iloc[0], 1e-4 * se.max()
    close("an effect", effects["estimate"], effect, within)
    close("an effect's error", effects["se"], se, within)
    close("the baseline", effects["baseline"], baseline, 1e-9 * np.abs(baseline).max())
    close("the total", total["estimate"], shares @ effect, within)
    close("the total's error", total["se"], total_se, within)


def mean_by_time(rows):
    return rows.groupby("h")["load"].mean().to_numpy()


def triple(problem, levels, options):
    slots = problem.choose("slots", [6, 24], [4, 1])
    regions = problem.choose("regions", [2, 3]) if slots == 6 else 2
    table = make_table(problem, regions, 3, 20 if slots == 6 else 8, slots, levels)
    window = [3, 4] if slots == 6 else [12, 13]
    if slots == 6:
        options["control_window"] = ("12:00", "20:00")
    midday = table["load"].where(table["h"].isin(window))
    midday = midday.groupby([table["r"], table["date"]]).transform("mean")
    table["outcome"] = table["load"] - midday if levels else np.log(table["load"] / midday)
    keep = np.ones(len(table), dtype=bool)
    if problem.choose("gaps", [False, True]):
        keep = problem.rng.random(len(table)) > 0.02
        table["weather"], options["missing"] = table["weather"].where(keep), "drop"
    if problem.choose("by region", [False, True], [2, 1]):
        options["exclude"] = {"south": ("2014-05-02", "2014-05-03")}
        keep &= ~((table["r"] == 1) & (table["y"] == 1) & table["d"].isin([1, 2])).to_numpy()
    given = table[["region", "time", "load", "weather", "treated"]]
    model = js.TripleDifference(
        "load ~ C(region) + C(year) + weather",
        given.sample(frac=1, random_state=problem.rng),
        region="region",
        treated="treated",
        **options,
    )
    rows = table[keep]
    columns = [*(rows["r"] == r for r in range(regions)), rows["y"] == 1, rows["y"] == 2]
    x = interacted(rows, [*columns, rows["heat"], rows["treated"]], slots)
    errors = problem.choose("errors", ["clustered", "newey_west"])
    linked, factor = by_date(rows)
    if errors == "newey_west":
        block, place = (3 * rows["r"] + rows["y"]).to_numpy(), np.arange(len(rows))
        bartlett = np.maximum(1 - np.abs(place[:, None] - place) / (slots + 3), 0)
        linked, factor = bartlett * (block[:, None] == block), len(rows)
    beta, cov = last_effects(x, rows["outcome"].to_numpy(), slots, linked, factor)
    baseline = mean_by_time(rows[(rows["r"] == 0) & ~rows["treated"]])
    compare(model.fit(errors), beta, cov, baseline, levels)


def weeks(problem, levels, options):
    table = make_table(problem, 1, 3, 14, 6, levels)
    given = table[["time", "load", "weather"]].sample(frac=1, random_state=problem.rng)
    changes = [f"{year}-05-08" for year in (2013, 2014, 2015)]
    fit = js.WeekBeforeAfter("load ~ weather", given, changes=changes, **options).fit()
    x = interacted(table, [*(table["y"] == y for y in range(3)), table["heat"], table["d"] >= 7], 6)
    y = table["load"].to_numpy()
    beta, cov = last_effects(x, y if levels else np.log(y), 6, *by_date(table))
    compare(fit, beta, cov, mean_by_time(table[table["d"] < 7]), levels)


def simulation(problem, levels, options):
    table = make_table(problem, 1, 1, 60, 6, levels)
    given = table[["time", "load", "weather"]].sample(frac=1, random_state=problem.rng)
    model = js.LoadSimulation("load ~ weather", given, shift="weather", **options)
    x, y = interacted(table, [np.ones(360), table["heat"]], 6), table["load"].to_numpy()
    residuals = (y - x @ np.linalg.lstsq(x, y)[0]).reshape(60, 6)
    precision = np.kron(np.eye(60), np.linalg.inv(residuals.T @ residuals / 60))
    cov = np.linalg.inv(x.T @ precision @ x)
    slopes, cov = (cov @ x.T @ precision @ y)[1::2], cov[1::2, 1::2]
    chosen = table["d"].between(10, 19)
    change = -table["heat"].diff()[chosen].groupby(table["h"]).mean().to_numpy()
    baseline, beta, gradient = mean_by_time(table[chosen]), slopes * change, change
    if not levels:
        beta, gradient = np.log1p(beta / baseline), change / (baseline + beta)
    fit = model.fit(("2013-05-11", "2013-05-20"), hours=4)
    compare(fit, beta, cov * np.outer(gradient, gradient), baseline, levels)


def check(problem):
    studies = {study.__name__: study for study in (triple, weeks, simulation)}
    study = studies[problem.choose("study", list(studies), [3, 1, 1])]
    levels = problem.choose("levels", [False, True], [2, 1])
    study(problem, levels, {"time": "time"} | ({"levels": True} if levels else {}))
