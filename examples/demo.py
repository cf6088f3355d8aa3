"""The main job on real data: two posteriors, printed, and a map of their spatial effects."""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt

import jaxspatial as js

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)
figure, (left, right) = plt.subplots(
    1, 2, figsize=(12, 4), width_ratios=(2, 3), layout="constrained"
)


def report(post, began):
    print(post)
    print(f"Spatial share of the unexplained variance: {post.spatial_share().median():.0%}.")
    seconds, compiling = time.perf_counter() - began, post.info["timings"]["compile"]
    print(f"Took {seconds:.1f} s, {compiling:.1f} s of it compiling.\n")


print("1. Does air pollution (NOX) lower house values in Boston?")
print("Industrial land and distance to jobs stand in as instruments. They are illustrative only:")
print("both may well affect house values directly, so do not read the estimate as causal.\n")
tracts, w = js.datasets.boston()
began = time.perf_counter()
formula = "np.log(CMEDV) ~ RM + np.log(LSTAT) + CRIM + [NOX ~ INDUS + np.log(DIS)]"
model = js.IVCAR(formula, tracts, weights=w, unit="TRACT")
post = model.sample()
report(post, began)
print("The coefficient of NOX by classical estimators:")
for method in ("ols", "2sls", "ml_car"):
    fit = model.fit(method)
    print(f"  {method:7}{fit.params['NOX']:7.3f}  (standard error {fit.bse['NOX']:.3f})")
place = {"unit": "TRACT", "x": "LON", "y": "LAT", "lonlat": True}
js.plots.map(post.spatial_effects(100), tracts, **place, title="Boston: log house value", ax=left)

print("\n2. Turnout in 3,107 US counties in 1980, with four islands and no instrument.\n")
counties, w = js.datasets.elect80()
began = time.perf_counter()
formula = "np.log(pc_turnout) ~ np.log(pc_college) + np.log(pc_homeownership) + np.log(pc_income)"
post = js.IVCAR(formula, counties, weights=w, unit="FIPS").sample()
report(post, began)
place = {"unit": "FIPS", "x": "long", "y": "lat", "lonlat": True}
js.plots.map(
    post.spatial_effects(100), counties, **place, title="US counties: log turnout", ax=right
)

figure.savefig(folder / "spatial_effects.png", dpi=120)
print(f"Saved the map of both sets of spatial effects to {folder / 'spatial_effects.png'}")
