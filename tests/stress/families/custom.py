"""A user's own log-density: correlated normals, with their tails bent and in unequal units."""

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxspatial as js
from stress import checks

COUNT = 30
SIZE = 3  # one shape, so that every problem runs the same compiled code


def logdensity(x, centre, scale, bend, precision):
    """sinh(bend·u)/bend is normal, where u is x in its own units."""
    angle = bend * (x - centre) / scale
    z = jnp.sinh(angle) / bend
    return jnp.sum(jnp.log(jnp.cosh(angle))) - z @ precision @ z / 2


def check(problem):
    rng, spread = problem.rng, problem.log_uniform("spread", 1, 30)
    scale = spread ** rng.uniform(-1, 1, SIZE)
    centre, bend = 3 * scale * rng.standard_normal(SIZE), problem.log_uniform("bend", 0.01, 0.3)
    lags = np.abs(np.subtract.outer(range(SIZE), range(SIZE)))
    correlation = problem.between("correlation", -0.9, 0.9) ** lags
    args = centre, scale, bend, np.linalg.inv(correlation)
    model = js.LogDensityModel(logdensity, centre, args=args, jitter=scale.min())
    draws = (model.sample(seed=problem.seed, progress=False)["x"].to_numpy() - centre) / scale
    for k in range(SIZE):
        checks.distributed_as(
            f"x[{k}]", draws[..., k], lambda u: norm.cdf(np.sinh(bend * u) / bend)
        )
