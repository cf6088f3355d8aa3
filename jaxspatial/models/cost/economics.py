"""What a cost function says of scale, scope, time and quasi-fixed inputs.

Each measure takes a form, parameter vectors and points, and gives (vector, point, item).
"""

import numpy as np

from jaxspatial.models.cost.form import Form

_REACH, _STEP = 20.0, 0.25  # in log output: how far efficient scale is sought, and how finely
_HALVINGS = 46
_FLAT = 1e-9  # scale economies under this are rounding


def scale_economies(
    form: Form, betas: np.ndarray, points: np.ndarray, long_run: bool = False
) -> np.ndarray:
    """1 − Σ ε(output), with the sum divided by 1 − Σ ε(fixed input) for the long run."""
    variables, elasticities = form.variables, form.slopes(betas, points[None]).elasticities
    ray = elasticities[..., variables.output_axes].sum(axis=-1, keepdims=True)
    if long_run:
        ray /= 1 - elasticities[..., variables.fixed_axes].sum(axis=-1, keepdims=True)
    return 1 - ray


def output_elasticities(form: Form, betas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """∂ log c/∂ log y for each output."""
    return form.slopes(betas, points[None]).elasticities[..., form.variables.output_axes]


def total_cost(form: Form, betas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """c."""
    return form.slopes(betas, points[None]).cost[..., None]


def average_cost(form: Form, betas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """c/y for each output."""
    return total_cost(form, betas, points) / points[:, form.variables.output_axes]


def _derivatives(form: Form, betas: np.ndarray, points: np.ndarray, axes: list[int]) -> np.ndarray:
    cost, elasticities = form.slopes(betas, points[None])
    return cost[..., None] * elasticities[..., axes] / points[:, axes]


def marginal_cost(form: Form, betas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """∂c/∂y for each output."""
    return _derivatives(form, betas, points, form.variables.output_axes)


def ray_marginal_cost(form: Form, betas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cost of one more unit of the first output, with the others growing in proportion."""
    outputs = points[:, form.variables.output_axes]
    return np.sum(marginal_cost(form, betas, points) * outputs / outputs[:, :1], -1, keepdims=True)


def shadow_prices(form: Form, betas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """−∂c/∂k for each quasi-fixed input."""
    return -_derivatives(form, betas, points, form.variables.fixed_axes)


def technical_change(form: Form, betas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """−∂ log c/∂t."""
    return -form.slopes(betas, points[None]).elasticities[..., -1:]


def specialists(form: Form, points: np.ndarray, floor: float) -> list[np.ndarray]:
    """A firm for each output, which makes `floor` of each other and the rest of its own.

    They share the quasi-fixed inputs equally.
    """
    axes, firms = form.variables.output_axes, []
    for own in np.eye(len(axes)):
        firms.append(firm := points.copy())
        firm[:, axes] *= floor + own * (1 - len(axes) * floor)
        firm[:, form.variables.fixed_axes] /= len(axes)
    return firms


def scope_economies(form: Form, betas: np.ndarray, points: np.ndarray, floor: float) -> np.ndarray:
    """What specialists would spend beyond one firm, as a share of its cost."""
    apart = sum(total_cost(form, betas, firm) for firm in specialists(form, points, floor))
    return apart / total_cost(form, betas, points) - 1


def _along_ray(
    form: Form, betas: np.ndarray, point: np.ndarray, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Average cost and its elasticity, with the outputs times exp(logs): (vector or 1, value).

    Both are NaN where cost is negative.
    """
    axes, points = form.variables.output_axes, np.tile(point, (*logs.shape, 1))
    points[..., axes] *= np.exp(logs)[..., None]
    with np.errstate(all="ignore"):
        cost, elasticities = form.slopes(betas, points)
        defined = np.where(cost >= 0, 1, np.nan)
        return defined * cost / np.exp(logs), defined * (elasticities[..., axes].sum(axis=-1) - 1)


def _efficient_multiple(form: Form, betas: np.ndarray, point: np.ndarray) -> np.ndarray:
    """For each vector, the multiple of the outputs at the lowest local minimum of average cost."""
    grid, vectors = np.arange(-_REACH, _REACH + _STEP / 2, _STEP), np.arange(len(betas))
    average, slope = _along_ray(form, betas, point, grid[None])
    falls, rises = slope < -_FLAT, slope > _FLAT
    turns = (slope[:, :-1] <= 0) & (slope[:, 1:] > 0) & (falls[:, :-1] | rises[:, 1:])
    low = grid[np.argmin(np.where(turns, average[:, :-1], np.inf), axis=1)]
    for width in _STEP * 0.5 ** np.arange(1, _HALVINGS):
        low += width * (_along_ray(form, betas, point, low[:, None] + width)[1][:, 0] <= 0)
    # Without a minimum, the answer is the end towards which average cost falls from the point.
    here = vectors, len(grid) // 2
    ends = np.select([falls[here], rises[here]], [np.inf, 0], np.nan)
    return np.where(turns.any(axis=1), np.exp(low), ends)


def efficient_scale(form: Form, betas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The outputs, in each point's proportions, at which average cost is least."""
    multiples = np.empty((len(betas), len(points), 1))
    for k, point in enumerate(points):
        for start in range(0, len(betas), 500):
            some = slice(start, start + 500)
            multiples[some, k, 0] = _efficient_multiple(form, betas[some], point)
    return multiples * points[:, form.variables.output_axes]
