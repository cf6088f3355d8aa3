"""neighbayes' fixed-effects lag panel, twice in one process, in an environment that has it.

Usage: python neighbayes_panel.py FOLDER SAMPLER. Reads data.csv and links.csv.
"""

import sys
import time
from pathlib import Path

import pandas as pd
from libpysal.graph import Graph
from neighbayes.models import SARPanelFE

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    data, links = (pd.read_csv(folder / f"{name}.csv") for name in ("data", "links"))
    ends = (links[name].to_numpy() - 1 for name in ("from", "to"))
    weights = Graph.from_arrays(*ends, [1.0] * len(links)).transform("r")
    columns, seconds = {"unit_col": "id", "time_col": "time"}, []
    options = {"cores": 2, "quiet": True} if sys.argv[2] == "nuts" else {}
    for _ in range(2):
        began = time.perf_counter()
        model = SARPanelFE(formula="y ~ x1 + x2", data=data, W=weights, effects=1, **columns)
        draws = model.fit(
            draws=2000, tune=500, random_seed=0, progressbar=False, sampler=sys.argv[2], **options
        ).posterior
        seconds.append(time.perf_counter() - began)
    result = pd.DataFrame(draws["beta"].to_numpy().reshape(8000, -1)[:, -2:])
    result["rho"] = draws["rho"].to_numpy().ravel()
    result["sigma2"] = draws["sigma"].to_numpy().ravel() ** 2
    result.to_csv(folder / "result.csv", index=False)
    pd.DataFrame({"seconds": seconds}).to_csv(folder / "seconds.csv", index=False)
