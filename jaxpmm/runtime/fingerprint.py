"""Naming a compiled program by everything that it depends on, without tracing it."""

import functools
import hashlib
import importlib
import io
import os
import pickle
import platform
import sys
import time
import types
from collections.abc import Callable
from pathlib import Path

from jax.tree_util import PyTreeDef

from .. import kernels
from ..version import __version__

LOADED = time.time()
# The code of these is known from its version. A function or class from anywhere else may change without notice.
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox")
PYTHON = ("builtins", "collections", "functools")
CPU_FACTS = ("model name", "flags", "Features", "CPU implementer", "CPU part")  # lines of Linux's /proc/cpuinfo
VARIABLES = ("XLA_", "EQX_")  # how the names of environment variables that change a program begin


class _KnownCodePickler(pickle.Pickler):
    """Refuses closures, and any function or class but those of jaxpmm, LIBRARIES and PYTHON."""

    def reducer_override(self, value: object) -> tuple[type, tuple[object]] | types.NotImplementedType:
        if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            package = str(value.__module__).partition(".")[0]
            if package not in ("jaxpmm", *LIBRARIES, *PYTHON):
                raise pickle.PicklingError(f"{value!r} is not known by its name.")
        if isinstance(value, PyTreeDef):
            return tuple, ((value.node_data(), *value.children()),)
        return NotImplemented


def fingerprint(function: Callable[..., object], call: object) -> str | None:
    """Return a hash of a function, a description of its call, the installation and the processor.

    It is None unless the function and all the code in the call are known by their names. A user's own never are.
    """
    name = f"{function.__module__}.{function.__qualname__}"
    if not name.startswith("jaxpmm.") or "<" in name or not _source_is_as_loaded():  # a closure has "<locals>"
        return None
    variables = sorted(item for item in os.environ.items() if item[0].startswith(VARIABLES))
    content = io.BytesIO()
    pickler = _KnownCodePickler(content)
    pickler.fast = True  # so that equal values give equal bytes, whether or not they are one object
    try:
        pickler.dump((_installation(), variables, name, call))
    except Exception:  # an object may refuse to be pickled in any way that it likes
        return None
    return hashlib.sha256(content.getvalue()).hexdigest()


@functools.cache
def _source_files() -> list[Path]:
    folders = (Path(__file__).parents[1], Path(kernels.__file__).parent)
    return [path for folder in folders for path in sorted(folder.rglob("*.py"))]


def _source_is_as_loaded() -> bool:
    """Say whether jaxpmm's files are those that this process runs. They are not after an edit or an upgrade."""
    try:
        return max(path.stat().st_ctime for path in _source_files()) < LOADED
    except (OSError, ValueError):  # the second is for an installation without source files
        return False


@functools.cache
def _installation() -> tuple[object, ...]:
    """Describe jaxpmm's source, the versions of what it runs on, and the processor."""
    source = hashlib.sha256(__version__.encode())
    for path in _source_files():
        source.update(path.read_bytes())
    versions = [importlib.import_module(name).__version__ for name in LIBRARIES]
    return source.hexdigest(), versions, sys.version, platform.system(), platform.machine(), _processor()


def _processor() -> list[str]:
    """Describe the processor, whose instructions compiled code uses. Failing that, name the computer."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    return sorted({line for line in lines if line.startswith(CPU_FACTS)}) or [platform.node(), platform.processor()]
