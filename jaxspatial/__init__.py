"""Fast, exact samplers and estimators for spatial econometrics, in JAX.

The names in `__all__` are the public API. Every other module path is internal. `__init__.pyi`
lists them, and each is imported when it is first used.
"""

import lazy_loader

from jaxspatial import _processes  # noqa: F401 (it must see every fork from now on)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
