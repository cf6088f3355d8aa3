"""Choosing how far to thin a cheap kernel, from the end of its warm-up."""

import numpy as np

from jaxspatial.diagnostics.convergence import effective_size
from jaxspatial.mcmc.chains import Chains
from jaxspatial.results.summaries import stack

_GOOD_TIME = 2.8  # iterations for each effective draw, under which every one is kept
# In autocorrelation times: what four chains need to measure one, and any chain to forget its start.
_TO_MEASURE, _TO_FORGET = 40, 12


def settle_thinning(chains: Chains, iterations: int, worth: float = 1.0, most: int = 100) -> int:
    """Finish warming up, and return the `thin` at which a kept draw is `worth` independent ones.

    A slowly mixing chain gets up to 32 times `iterations`, to forget its start and be measured.
    """
    if iterations < 100:
        chains.discard(iterations)
        return 1
    needed = np.clip(_TO_MEASURE * 4 / chains.count, _TO_FORGET, _TO_MEASURE)
    for stride in (1, 2, 4, 8, 16):
        draws = stack(chains.program.finish(chains.observe(iterations, stride))[0])
        sizes = effective_size(draws)
        time = stride * draws[0].size / np.min(sizes, where=np.isfinite(sizes), initial=np.inf)
        if time * needed <= stride * iterations or stride * 3 > most:
            break
    return 1 if time < _GOOD_TIME else int(min(np.ceil(worth * time), most))
