"""House values in 506 Boston tracts: a sampler of your own, from the CAR update and BlackJAX NUTS.

log value = x′β + v + noise, where v is an intrinsic CAR. The CAR update draws all the effects, and
NUTS moves β and the two variances. A fifth of the tracts get a precision of zero, to be predicted.
"""

import sys
from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import jaxspatial as js

CHAINS, WARMUP, DRAWS = 4, 500, 6000
NAMES = ["intercept", "rooms", "lower status", "log noise variance", "log CAR variance"]

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)
tracts, w = js.datasets.boston()
tracts = tracts.set_index("TRACT").loc[w.ids]  # kernels take arrays in the order of the weights
columns = np.column_stack([tracts["RM"], np.log(tracts["LSTAT"])])
x = np.column_stack([np.ones(w.n), (columns - columns.mean(axis=0)) / columns.std(axis=0)])
y, seen = np.log(tracts["CMEDV"].to_numpy()), np.arange(w.n) % 5 != 0

# NUTS sees the parameters given v, whose covariance is about that of a regression.
metric = block_diag(0.005 * np.linalg.inv(x[seen].T @ x[seen]), 2 / seen.sum(), 2 / w.n)


def gibbs(theta, key):
    car_key, nuts_key = jax.random.split(key)
    noise, variance = jnp.exp(theta[3:])
    car = js.kernels.car(w, observed=y - x @ theta[:3], precision=seen / noise, variance=variance)
    (v,), drawn = car.step(car_key, car.init(np.zeros(w.n)))

    def logdensity(theta):
        """β has a flat prior, and each log-variance is N(−4, 1)."""
        squares = jnp.sum((y - x @ theta[:3] - v)[seen] ** 2)
        energy = seen.sum() * theta[3] + squares * jnp.exp(-theta[3])
        energy += drawn.rank * theta[4] + drawn.roughness * jnp.exp(-theta[4])
        return -(energy + jnp.sum((theta[3:] + 4) ** 2)) / 2

    nuts = blackjax.nuts(logdensity, step_size=0.4, inverse_mass_matrix=metric)
    state, moved = nuts.step(nuts_key, nuts.init(theta))  # a new target needs a new state
    return state.position, (state.position, v, drawn.converged, moved.is_divergent)


def chain(start, keys):
    return jax.tree.map(lambda kept: kept[WARMUP:], jax.lax.scan(gibbs, start, keys)[1])


ols = np.linalg.lstsq(x[seen], y[seen])[0]
starts = np.array([np.r_[ols, level, -3] for level in np.linspace(-6, -4, CHAINS)])
with jax.enable_x64(True):
    keys = jax.random.split(jax.random.key(0), (CHAINS, WARMUP + DRAWS))
    draws, effects, converged, divergent = jax.device_get(jax.jit(jax.vmap(chain))(starts, keys))
    table = pd.DataFrame({"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}, NAMES)
    table["ess"] = np.asarray(jax.jit(blackjax.ess)(draws))
    table["r_hat"] = np.asarray(jax.jit(blackjax.rhat)(draws))
print(table.round(3))
print(f"Failed solves: {np.sum(~converged)}. Divergences: {divergent.sum()}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
mean = effects.mean(axis=(0, 1))
reach = np.abs(mean).max()
dots = left.scatter(
    tracts["LON"], tracts["LAT"], 22, mean, cmap="RdBu_r", vmin=-reach, vmax=reach, ec="0.6", lw=0.3
)
figure.colorbar(dots, label="Posterior mean, in log value")
left.set(title="Spatial effects", xlabel="Longitude", ylabel="Latitude")
left.set_aspect(1 / np.cos(np.radians(tracts["LAT"].mean())))
fits = {"Least squares": x @ ols, "With CAR effects": x @ table["mean"].to_numpy()[:3] + mean}
for name, fitted in fits.items():
    error = np.sqrt(np.mean((y - fitted)[~seen] ** 2))
    right.scatter(y[~seen], fitted[~seen], 18, label=f"{name}: RMSE {error:.3f}")
right.axline((3, 3), slope=1, color="0.5", lw=0.8)
right.set(title="Held-out tracts", xlabel="Log value", ylabel="Prediction")
right.legend()
figure.savefig(folder / "own_sampler.png", dpi=100)
print(f"Saved {folder / 'own_sampler.png'}")
