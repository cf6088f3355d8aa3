"""MCMC kernels that know nothing of any model. The public ones are in BlackJAX's form."""

from jaxspatial.kernels.car_block import car
from jaxspatial.kernels.walks import guided_walk, random_walk, slice_sampler

__all__ = ["car", "guided_walk", "random_walk", "slice_sampler"]
