"""Input demands from a CES technology, the test case of Terrell (1995) and Wolff."""

import numpy as np
import pandas as pd

PRICES, QUANTITIES = ["p1", "p2", "p3"], ["x1", "x2", "x3"]


def simulate(n: int, seed: int = 0) -> pd.DataFrame:
    """Unit demands at prices uniform on [0.5, 1.5]³, with substitution 4 and noise of sd 0.02."""
    rng = np.random.default_rng(seed)
    prices = rng.uniform(0.5, 1.5, (n, 3))
    cost = np.sum(prices**-3, axis=1, keepdims=True) ** (-1 / 3)
    demands = np.abs((cost / prices) ** 4 + 0.02 * rng.standard_normal((n, 3)))
    return pd.DataFrame(np.hstack([prices, demands]), columns=PRICES + QUANTITIES)
