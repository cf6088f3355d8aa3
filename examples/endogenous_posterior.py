"""Crime in 49 Columbus neighbourhoods, where crime may itself lower house values.

Distance to the centre instruments house values. It is a weak instrument, and a doubtful one,
and the posterior shows what that costs. The first stage is sampled along with the outcome.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxspatial as js

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)
data, w = js.datasets.columbus()
formulas = {"exogenous": "CRIME ~ INC + HOVAL", "instrumented": "CRIME ~ INC + [HOVAL ~ DISCBD]"}
posts = {
    name: js.SpatialRegression(formula, data, weights=w, unit="POLYID").sample(5000)
    for name, formula in formulas.items()
}
post = posts["instrumented"]
print(post, post.impacts()[["median", "hdi_lower", "hdi_upper"]].round(3), sep="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for name, each in posts.items():
    slopes = each["beta"].sel(term="HOVAL").to_numpy().ravel()
    left.hist(slopes, np.linspace(-3, 1, 100), density=True, alpha=0.6, label=name)
left.set(xlabel="coefficient of house value", yticks=[])
left.legend()
omega = post["omega"].to_numpy().reshape(-1, 2, 2)
right.hist(omega[:, 0, 1] / np.sqrt(omega[:, 0, 0] * omega[:, 1, 1]), 60, range=(-1, 1), color="C1")
right.set(xlabel="correlation of the two equations' errors", yticks=[])
figure.savefig(folder / "endogenous_posterior.png", dpi=100)
print(f"\nSaved {folder / 'endogenous_posterior.png'}")
