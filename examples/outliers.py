"""House values in 506 Boston tracts: which tracts are outliers, and what they do to the impacts."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxspatial as js

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)
tracts, w = js.datasets.boston()
formula = "np.log(CMEDV) ~ CRIM + NOX + I(RM**2) + np.log(DIS) + PTRATIO + np.log(LSTAT)"
posts = {
    errors: js.SpatialRegression(formula, tracts, weights=w, unit="TRACT", errors=errors).sample()
    for errors in ("normal", "student_t")
}
robust = posts["student_t"]
totals = {
    k: post.impacts().xs("total", level="impact")[["mean", "sd"]] for k, post in posts.items()
}
print(robust, "Total impacts", pd.concat(totals, axis=1).round(4), sep="\n\n")

weight = robust.outlier_weights()
lowest = tracts.set_index("TRACT")[["TOWN", "CMEDV"]].assign(weight=weight).nsmallest(8, "weight")
print("\nThe tracts that count least. Values are censored at 50.", lowest.round(3), sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.8), layout="constrained")
doubt = -np.log(weight).rename("−log weight")
js.plots.map(doubt, tracts, unit="TRACT", x="LON", y="LAT", lonlat=True, ax=left)
right.scatter(robust.residuals(), weight, s=10)
right.set(xlabel="residual", ylabel="weight", title="How much each tract counts")
figure.savefig(folder / "outliers.png", dpi=100)
print(f"\nSaved {folder / 'outliers.png'}")
