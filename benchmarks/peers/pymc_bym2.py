"""A Poisson BYM2 in PyMC, sampled by nutpie on two cores. Runs in an environment that has both.

Usage: python pymc_bym2.py FOLDER DRAWS WARMUP CHAINS SCALE BETA_SD SIGMA_SCALE. Reads data.csv
(y, offset, then regressors) and links.csv.
"""

import sys
import time
from pathlib import Path

import arviz
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

folder, (draws, warmup, chains) = Path(sys.argv[1]), map(int, sys.argv[2:5])
scale, beta_sd, sigma_scale = map(float, sys.argv[5:])
data, links = (pd.read_csv(folder / f"{name}.csv").to_numpy() for name in ("data", "links"))
y, offset, x, n, kept = data[:, 0], data[:, 1], data[:, 2:], len(data), ["beta", "sigma", "phi"]
with pm.Model() as model:
    beta = pm.Normal("beta", 0, beta_sd, shape=x.shape[1])
    sigma, phi = pm.HalfNormal("sigma", sigma_scale), pm.Beta("phi", 0.5, 0.5)
    # An edge list, an exact sum to zero, and both fields non-centred.
    raw, v = pm.Flat("raw", shape=n), pm.Normal("v", shape=n)
    steps = raw[links[:, 0]] - raw[links[:, 1]]
    pm.Potential("icar", -(pt.dot(steps, steps) + n * raw.mean() ** 2) / 2)
    effect = sigma * (pt.sqrt(phi / scale) * (raw - raw.mean()) + pt.sqrt(1 - phi) * v)
    eta = offset + pt.dot(x, beta) + effect
    pm.Potential("counts", pt.sum(y * eta - pt.exp(eta)))
compiled = nutpie.compile_pymc_model(model, var_names=kept)

ready, cpu = time.time(), time.process_time()
settings = {"draws": draws, "tune": warmup, "chains": chains, "cores": 2, "seed": 1}
trace = nutpie.sample(compiled, progress_bar=False, **settings)
seconds, cpu = time.time() - ready, time.process_time() - cpu
after, during = (float(trace[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats"))
ess = min(float(x.min()) for x in arviz.ess(trace, var_names=kept).values())
result = {"ready": ready, "call": seconds, "sampling": seconds * after / (after + during)}
pd.DataFrame([result | {"cpu": cpu, "ess": ess}]).to_csv(folder / "result.csv", index=False)
