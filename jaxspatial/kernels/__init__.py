"""MCMC kernels that know nothing of any model. The public ones are in BlackJAX's form."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
