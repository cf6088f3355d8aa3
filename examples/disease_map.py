"""Sudden infant deaths in North Carolina's counties, 1974–78: a BYM2 map of risk."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import jaxspatial as js

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)
counties, w = js.datasets.nc_sids(polygons=True)


def fit(formula):
    return js.CARRegression(formula, counties, weights=w, unit="FIPS", exposure="EXP74").sample()


smooth, adjusted = fit("SID74 ~ 1"), fit("SID74 ~ NWPROP74")
print(smooth, adjusted, adjusted.rate_ratios().round(2), sep="\n\n")
print("", adjusted.predictive_checks().round(3), sep="\n")
names = counties.set_index("FIPS")["NAME"]
print(
    "\nThe surest cases of a raised risk:", smooth.exceedance().rename(names).nlargest(5), sep="\n"
)

figure, axes = plt.subplots(2, 2, figsize=(14, 5.5), layout="constrained")
for (left, right), post, baseline, title in [
    (axes[0], smooth, "exposure", "Risk against the state's"),
    (axes[1], adjusted, "regressors", "Risk left after the share of non-white births"),
]:
    js.plots.risk_map(post, counties, relative_to=baseline, unit="FIPS", ax=left)
    js.plots.exceedance_map(post, counties, 1.0, relative_to=baseline, unit="FIPS", ax=right)
    left.set_title(title)
figure.savefig(folder / "sids.png", dpi=100)
print(f"\nSaved {folder / 'sids.png'}")
