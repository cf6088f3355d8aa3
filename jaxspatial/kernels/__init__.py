"""MCMC kernels that know nothing of any model. The public ones are in BlackJAX's form."""

from jaxspatial.kernels.car_block import car
from jaxspatial.kernels.gaussian_block import gaussian
from jaxspatial.kernels.reflective import reflective_hmc
from jaxspatial.kernels.spatial_slice import spatial_parameter
from jaxspatial.kernels.truncated_block import truncated_normal
from jaxspatial.kernels.walks import guided_walk, random_walk, slice_sampler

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
