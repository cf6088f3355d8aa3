"""neighbayes' lag model, twice in one process. Runs in an environment that has neighbayes.

Usage: python neighbayes_lag.py FOLDER. Reads data.csv (y, then regressors) and links.csv.
"""

import sys
import time
from pathlib import Path

import pandas as pd
from libpysal.graph import Graph
from neighbayes.models import SAR

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    data, links = (pd.read_csv(folder / f"{name}.csv") for name in ("data", "links"))
    ends = (links[name].to_numpy() - 1 for name in ("from", "to"))
    weights = Graph.from_arrays(*ends, [1.0] * len(links)).transform("r")
    formula, seconds = "y ~ " + " + ".join(data.columns[1:]), []
    for _ in range(2):
        began = time.perf_counter()
        model = SAR(formula=formula, data=data, W=weights)
        draws = model.fit(
            draws=2000, tune=200, chains=4, random_seed=0, progressbar=False
        ).posterior
        seconds.append(time.perf_counter() - began)
    result = pd.DataFrame(draws["beta"].to_numpy().reshape(8000, -1))
    result["rho"] = draws["rho"].to_numpy().ravel()
    result["sigma2"] = draws["sigma"].to_numpy().ravel() ** 2
    result.to_csv(folder / "result.csv", index=False)
    pd.DataFrame({"seconds": seconds}).to_csv(folder / "seconds.csv", index=False)
