"""Missing-data sensitivity analysis for clinical trials, in JAX."""

import lazy_loader

# The names are listed in __init__.pyi. They load on first use, so that `jaxpmm --help` does not wait for JAX.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    export = _load(name)
    from .core.keywords import guard_classes

    guard_classes(__all__)
    globals()[name] = export
    return export
