"""Missing-data sensitivity analysis for clinical trials, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from ._api import *  # noqa: F403

# Names load on first use, so that `jaxpmm --help` and reading a file do not wait for JAX.
_MODULES = {
    "errors": "PmmError PmmWarning",
    "data.trial": "Trial",
    "data.example": "example_trial",
    "models.model": "Model",
    "imputation.strategies": "Strategy MAR J2R CR CIR LMCF RTB Causal",
    "imputation.methods": "Bayes CondMean ApproxBayes BMLMI",
    "imputation.deltas": "Delta",
    "imputation.moves": "VaryingDelta",
    "inference.ancova": "ancova",
    "analysis": "fit impute analyze",
    "sensitivity.surface": "surface",
    "sensitivity.sweep": "sweep tipping_k0",
    "sensitivity.compare": "compare",
    "runtime": "settings",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(".plots", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxpmm' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
