"""The package's source files and public names, for the tests that read the source."""

import ast
import functools
import inspect
from pathlib import Path

import jaxpmm as pmm

ROOT = Path(__file__).parents[2]


def modules():
    """Return each module's path by its name. kernels/ installs as jaxpmm.kernels."""
    paths = {}
    for folder, package in (("jaxpmm", "jaxpmm"), ("kernels", "jaxpmm.kernels")):
        for path in sorted((ROOT / folder).rglob("*.py")):
            parts = path.relative_to(ROOT / folder).with_suffix("").parts
            paths[".".join([package, *parts]).removesuffix(".__init__")] = path
    return paths


def trees():
    return {name: ast.parse(path.read_text()) for name, path in modules().items()}


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("jaxpmm")


def exports():
    """Return the exported functions and classes by name, with the functions of an exported module."""
    found = {}
    for name in pmm.__all__:
        value = getattr(pmm, name)
        if inspect.ismodule(value):
            for inner, function in inspect.getmembers(value, inspect.isfunction):
                if function.__module__.startswith(value.__name__) and not inner.startswith("_"):
                    found[f"{name}.{inner}"] = function
        elif callable(value):
            found[name] = value
    return found


def public_methods():
    """Return the public methods of the exported classes, inherited ones too, by where each is defined."""
    found = {}
    for value in exports().values():
        if inspect.isclass(value):
            for name, method in inspect.getmembers(value, inspect.isroutine):
                if is_ours(method) and not name.startswith("_") and not isinstance(method, functools.cached_property):
                    found[method.__qualname__] = method
    return found
