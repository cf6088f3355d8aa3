from .car_block import car
from .gaussian_block import gaussian
from .reflective import reflective_hmc
from .spatial_slice import spatial_parameter
from .truncated_block import truncated_normal
from .walks import guided_walk, random_walk, slice_sampler

__all__ = [
    "car",
    "gaussian",
    "guided_walk",
    "random_walk",
    "reflective_hmc",
    "slice_sampler",
    "spatial_parameter",
    "truncated_normal",
]
