"""Reading ũ from each method's states, to keep it for some of the draws."""

from typing import Any

import numpy as np

from jaxspatial.mcmc import nuts
from jaxspatial.mcmc.chains import Chains
from jaxspatial.mcmc.collector import Draws
from jaxspatial.mcmc.latent import LatentDraws
from jaxspatial.models.frontier.samplers.chain import State


def _own_inefficiency(states: Any) -> np.ndarray:
    if isinstance(states, State):
        return states.own
    position = states.point.position if isinstance(states, nuts.State) else states.z
    rate = np.exp(np.asarray(position["scalars"])[:, 1])
    return np.logaddexp(position["own"], 0) / rate[:, None, None]


class Snapshots(LatentDraws):
    """The gradient samplers record the deviance as a variable, and it becomes a statistic."""

    def __init__(self, chains: Chains, thin: int, most: int) -> None:
        dims = ("unit", "column")
        super().__init__(chains, thin, most, _own_inefficiency, "own_inefficiency", dims)

    def result(self, draws: int) -> Draws:
        variables, statistics, constants = super().result(draws)
        if "deviance" in variables:
            statistics["deviance"] = variables.pop("deviance")
        return Draws(variables, statistics, constants)
