"""Differentiable coded MIMO link simulation around the multi-pivot detector MP-MHT-MD."""

import lazy_loader

# The public names are listed in `__init__.pyi` and load on first use, so that `mpmht --help`
# does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
