"""An independence proposal for one to three dimensions: a grid that zooms in on every mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxspatial.kernels.noise import Shape

DEPTH = 16.0  # a cell this far below the peak in log-density is left coarse


class Mesh(NamedTuple):
    """A product of axes. `optimism` bounds the log-density anywhere in each cell."""

    edges: list[np.ndarray]
    values: np.ndarray  # at the cells' centres
    optimism: np.ndarray

    @property
    def centres(self) -> list[np.ndarray]:
        return [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]

    def shortfall(self, axis: int) -> np.ndarray:
        """For each slice across an axis, how far below the peak it lies at best."""
        others = tuple(k for k in range(self.values.ndim) if k != axis)
        return self.values.max() - self.optimism.max(axis=others)


def _evaluate(function: Callable[[list[np.ndarray]], np.ndarray], edges: list[np.ndarray]) -> Mesh:
    centres = [(e[1:] + e[:-1]) / 2 for e in edges]
    values = np.nan_to_num(function(centres), nan=-1e100, neginf=-1e100)
    optimism = values.copy()
    for axis, (points, ends) in enumerate(zip(centres, edges, strict=True)):
        if len(points) == 1:
            continue
        # A concave function stays under the line through two neighbours, extended past them.
        along = np.moveaxis(values, axis, -1)
        slopes = np.clip(np.diff(along), -1e12, 1e12) / np.diff(points)
        rise = np.zeros(along.shape)
        rise[..., 1:] = np.maximum(slopes, 0)
        rise[..., :-1] = np.maximum(rise[..., :-1], -slopes)
        optimism += np.moveaxis(rise * np.diff(ends) / 2, -1, axis)
    return Mesh(edges, values, optimism)


def zoom(
    function: Callable[[list[np.ndarray]], np.ndarray],
    ranges: list[tuple[float, float]],
    cells: list[int],
) -> Mesh:
    """Spend about `cells` on each axis where a log-density might be near its peak.

    `function` takes each axis's points and returns values on their product.
    """
    mesh = _evaluate(function, [np.linspace(*r, n + 1) for r, n in zip(ranges, cells, strict=True)])
    for _ in range(8):
        alive = [mesh.shortfall(axis) < DEPTH for axis in range(len(cells))]
        if all(keep.sum() > 0.6 * n for keep, n in zip(alive, cells, strict=True)):
            break
        edges = []
        for old, keep, n in zip(mesh.edges, alive, cells, strict=True):
            # Dead cells merge, but for one beside each live stretch, which gives it its slopes.
            near = np.convolve(keep, np.ones(4), "full")[1:-1] > 0
            near[[0, -1]] = True
            parts = np.arange(1, max(1, round(n / keep.sum())))[:, None] / max(
                1, round(n / keep.sum())
            )
            edges.append(np.union1d(old[near], (old[:-1] + parts * np.diff(old))[:, keep]))
        if sum(map(len, edges)) == sum(map(len, mesh.edges)) and all(
            map(np.array_equal, edges, mesh.edges)
        ):
            break
        mesh = _evaluate(function, edges)
    return mesh


def _volumes(mesh: Mesh) -> np.ndarray:
    return np.prod(np.meshgrid(*map(np.diff, mesh.edges), indexing="ij"), axis=0)


def sharpen(function: Callable[[list[np.ndarray]], np.ndarray], mesh: Mesh) -> Mesh:
    """Move each axis's cells towards its mass, so that long thin tails do not use them up."""
    mass, edges = np.exp(mesh.values - mesh.values.max()) * _volumes(mesh), []
    for axis, old in enumerate(mesh.edges):
        widths = np.diff(old)
        density = np.moveaxis(mass, axis, 0).reshape(len(widths), -1).sum(axis=1) / widths
        share = np.r_[0, np.cumsum((density / density.max() + 1e-30) ** 0.3 * widths)]
        alive = mesh.shortfall(axis) < DEPTH
        borders = old[np.diff(alive, prepend=not alive[0], append=not alive[-1])]
        edges.append(
            np.union1d(np.interp(np.linspace(0, share[-1], len(old))[1:-1], share, old), borders)
        )
    return _evaluate(function, edges)


class GridProposal:
    """Uniform within each cell. Every cell has some mass, so the proposal misses nothing."""

    def __init__(self, mesh: Mesh) -> None:
        self._edges, self._shape = mesh.edges, mesh.values.shape
        volume = _volumes(mesh).ravel()
        mass = np.exp(0.95 * (mesh.values - mesh.values.max())).ravel() * volume
        mass = mass / mass.sum() + 1e-3 * volume / volume.sum()
        self._cumulative = np.cumsum(mass) / mass.sum()
        self._log_density = np.log(mass / volume)

    def draw(self, rng: np.random.Generator, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Points with their coordinates last, and the log-density of each."""
        cell = np.minimum(
            self._cumulative.searchsorted(rng.random(shape)), self._cumulative.size - 1
        )
        pairs = zip(self._edges, np.unravel_index(cell, self._shape), strict=True)
        points = [edges[i] + rng.random(shape) * np.diff(edges)[i] for edges, i in pairs]
        return np.stack(points, axis=-1), self._log_density[cell]
