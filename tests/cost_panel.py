"""A panel of simulated carriers with two outputs, a quasi-fixed fleet and firm effects."""

import numpy as np
import pandas as pd

import jaxspatial as js

PRICES, SHARES, OUTPUTS = ["fuel", "labor", "other"], ["s1", "s2", "s3"], ["passengers", "freight"]


def carriers():
    rng, firm = np.random.default_rng(7), np.repeat(np.arange(1, 9), 15)
    x, t = rng.normal(0, 0.3, (120, 6)), np.tile(np.arange(15), 8)
    p, (y1, y2, k), load = x[:, :3], x[:, 3:].T, rng.uniform(0.4, 0.7, 120)
    g = 0.06 * (np.eye(3) - 1 / 3)
    shares = [0.3, 0.3, 0.4] + p @ g + rng.normal(0, 0.02, (120, 3)) @ (np.eye(3) - 1 / 3)
    cost = p @ [0.3, 0.3, 0.4] + np.sum(p @ g * p, axis=1) / 2 - 0.1 * k - 0.01 * t - load
    cost += 0.6 * y1 + 0.3 * y2 + 0.15 * (y1**2 + y2**2) + firm / 20 + rng.normal(0, 0.05, 120)
    names = [*PRICES, *OUTPUTS, "fleet", *SHARES, "cost"]
    table = pd.DataFrame(np.c_[np.exp(x), shares, np.exp(cost)], columns=names)
    return table.assign(t=t, load=load, firm=firm)


CARRIERS = carriers()


def carrier_system(data=CARRIERS, **options):
    columns = {"prices": PRICES, "shares": SHARES, "cost": "cost", "output": OUTPUTS}
    columns |= {"quasi_fixed": "fleet", "time": "t", "covariates": "load + C(firm)"}
    return js.CostSystem(data, **{**columns, "form": "translog", **options})
