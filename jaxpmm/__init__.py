"""Missing-data sensitivity analysis for clinical trials, in JAX."""

import lazy_loader

# The names are listed in __init__.pyi. They load on first use, so that `jaxpmm --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
