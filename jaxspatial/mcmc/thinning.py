"""Choosing how far to thin a cheap kernel, from the end of its warm-up."""

import numpy as np

from jaxspatial.diagnostics.convergence import effective_size
from jaxspatial.mcmc.chains import Chains
from jaxspatial.results.summaries import stack

_GOOD_TIME = 2.8  # sweeps for each effective draw, under which every sweep is kept
_LENGTH_IN_TIMES = 40  # a stretch this many autocorrelation times long measures them well enough


def settle_thinning(chains: Chains, iterations: int, worth: float = 1.0, most: int = 100) -> None:
    """Finish warming up, and set `thin` so that a kept draw is `worth` independent ones.

    A slowly mixing chain gets up to 32 times `iterations`, to forget its start and be measured.
    """
    sampler = chains.sampler
    if iterations < 100:
        chains.discard(iterations)
        return
    for stride in (1, 2, 4, 8, 16):
        sizes = effective_size(stack(chains.draw(iterations, stride)[0]))
        worst = np.min(sizes, where=np.isfinite(sizes), initial=np.inf)
        time = stride * iterations * chains.count / worst
        if time * _LENGTH_IN_TIMES <= stride * iterations or stride * 3 > most:
            break
    sampler.thin = 1 if time < _GOOD_TIME else int(min(np.ceil(worth * time), most))
