"""A Poisson BYM2 in PyMC, sampled by nutpie on two cores. Prints its timings and ESS as JSON.

Usage: python pymc_bym2.py arrays.npz draws warmup
"""

import json
import sys
import time

import arviz
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

given, draws, warmup = np.load(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
y, x, n = given["y"], given["x"], len(given["y"])
with pm.Model() as model:
    beta = pm.Normal("beta", given["beta_mean"], given["beta_sd"], shape=x.shape[1])
    sigma, phi = pm.HalfNormal("sigma", given["sigma_scale"]), pm.Beta("phi", 0.5, 0.5)
    # An edge list, an exact sum to zero, and both fields non-centred.
    raw, v = pm.Flat("raw", shape=n), pm.Normal("v", shape=n)
    steps = raw[given["first"]] - raw[given["second"]]
    pm.Potential("icar", -(pt.dot(steps, steps) + n * raw.mean() ** 2) / 2)
    effect = sigma * (pt.sqrt(phi / given["scale"]) * (raw - raw.mean()) + pt.sqrt(1 - phi) * v)
    eta = given["offset"] + pt.dot(x, beta) + effect
    pm.Potential("counts", pt.sum(y * eta - pt.exp(eta)))
compiled = nutpie.compile_pymc_model(model, var_names=["beta", "sigma", "phi"])

ready, cpu = time.time(), time.process_time()
trace = nutpie.sample(
    compiled, draws=draws, tune=warmup, chains=2, cores=2, seed=1, progress_bar=False
)
seconds, cpu = time.time() - ready, time.process_time() - cpu
ess = arviz.ess(trace, var_names=["beta", "sigma", "phi"])
kept, tuning = (float(trace[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats"))
result = {"ready": ready, "seconds": seconds, "cpu": cpu, "sampling_share": kept / (kept + tuning)}
print(json.dumps(result | {"ess": min(float(ess[name].min()) for name in ess.data_vars)}))
