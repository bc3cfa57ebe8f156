"""Differentiable coded MIMO link simulation around the multi-pivot detector MP-MHT-MD."""

import sys

import lazy_loader

import ldpc

if "nr_code" not in dir(ldpc):
    _CLASH = (
        f"`import ldpc` found an unrelated package of that name ({ldpc.__file__}). Run "
        "`pip uninstall ldpc` and install mpmht-jax again, or give each its own environment"
    )
    if sys.argv[0] == "-m" or sys.argv[0].removesuffix(".exe").endswith("mpmht"):
        sys.exit(f"Error: {_CLASH}")  # the command line shows no traceback
    raise ImportError(_CLASH)

# The public names are listed in `__init__.pyi` and load on first use, so that `mpmht --help`
# does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
