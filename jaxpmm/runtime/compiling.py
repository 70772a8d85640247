"""jit for the hot paths."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeGuard, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from . import cache, executables
from .threads import default_threads

Output = TypeVar("Output")
ArrayLeaf: TypeAlias = jax.Array | np.ndarray | np.generic
CompilerOptions: TypeAlias = dict[str, bool | int | str]

# XLA's older CPU code generator compiles these programs in half the time, and YNNPACK is slow on short sums.
# Its default of 32 pieces for parallel code generation costs a tenth more work than a few do, for the same code.
# A lower optimisation level is no use: at 0 a multiply and an add are not fused, which moves float32 random numbers.
QUICK: CompilerOptions = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": max(default_threads() // 2, 1),
}

# At some shapes XLA's GPU compiler fails on a product that it has fused for Triton. Without Triton, cuBLAS does it.
TRITON_FAILURE = "Couldn't find output tile sizes"
NO_TRITON: CompilerOptions = {"xla_gpu_enable_triton_gemm": False}

DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")  # JAX's settings that need `jit` itself

_storing = contextvars.ContextVar("jaxpmm_storing", default=False)


@contextlib.contextmanager
def storing_programs(allowed: bool) -> Iterator[None]:
    """Open a block in which the cache may hold whole programs, or not. That needs a process with one device, a CPU."""
    before = _storing.set(allowed)
    try:
        yield
    finally:
        _storing.reset(before)


@functools.cache
def _options() -> CompilerOptions:
    """Return those of QUICK that this XLA has."""
    return QUICK if _accepted(QUICK) else {name: value for name, value in QUICK.items() if _accepted({name: value})}


def _accepted(options: CompilerOptions) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def is_array(leaf: object) -> TypeGuard[ArrayLeaf]:
    """Say whether this is an array of JAX's or NumPy's. A Python number is not."""
    return isinstance(leaf, ArrayLeaf)


def is_traced(tree: object) -> bool:
    """Say whether any leaf is under a JAX transform, such as a user's `jax.grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Static(NamedTuple):
    """A call's arguments without their arrays. Each distinct value is compiled anew."""

    structure: PyTreeDef
    leaves: tuple[object, ...]  # None stands for an array


class Compiled(Generic[Output]):
    """A function compiled for the shapes of its array arguments and the values of all others.

    It is for calls from the host, so it takes NumPy arrays where `function` is annotated with JAX's. Under a user's own
    transform, call `function`.
    """

    def __init__(self, function: Callable[..., Output]) -> None:
        self.function = function
        self._programs: dict[tuple[object, ...], jax.stages.Compiled | None] = {}
        self._locks: dict[tuple[object, ...], threading.Lock] = {}

    def split(self, args: tuple[object, ...]) -> tuple[Static, list[ArrayLeaf]]:
        """Return the arguments as their static part and their arrays."""
        leaves, structure = jax.tree.flatten(args)
        others = tuple(None if is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf in leaves if is_array(leaf)]
        return Static(structure=structure, leaves=others), arrays

    def flat(self, static: Static, arrays: Sequence[ArrayLeaf]) -> Output:
        """Return the function of the arguments that `split` took apart."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in static.leaves]
        return self.function(*jax.tree.unflatten(static.structure, leaves))

    @functools.cached_property
    def jitted(self) -> jax.stages.Wrapped:
        """Made on first use, because finding the options starts XLA."""
        return self._jit(_options())

    def _jit(self, options: CompilerOptions, name: str | None = None) -> jax.stages.Wrapped:
        def flat(static: Static, arrays: Sequence[ArrayLeaf]) -> Output:
            return self.flat(static, arrays)

        flat.__name__ = name or self.function.__name__  # for profiles and the cache's file names
        return jax.jit(flat, static_argnums=0, compiler_options=options)

    def _stored(self, static: Static, arrays: list[ArrayLeaf]) -> jax.stages.Compiled | None:
        """Return the call's program from the cache's folder, putting it there if need be, or None if it cannot be."""
        folder = cache.folder_in_use() if _storing.get() else None
        if folder is None or is_traced(arrays):
            return None
        settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
        if any(settings.get(name) for name in DEBUGGING):
            return None
        shapes = tuple((array.shape, array.dtype, getattr(array, "weak_type", False)) for array in arrays)
        call = (static, shapes, tuple(settings.items()))

        def compile_as(name: str) -> jax.stages.Compiled:
            return self._jit(_options(), name).lower(static, arrays).compile()

        with self._locks.setdefault(call, threading.Lock()):  # a thread waits for another that makes the same program
            if call not in self._programs:
                self._programs[call] = executables.obtain(folder, self.function, call, arrays, compile_as)
            return self._programs[call]

    def __call__(self, *args: object) -> Output:
        static, arrays = self.split(args)
        if (program := self._stored(static, arrays)) is not None:
            return program(arrays)
        try:
            return self.jitted(static, arrays)
        except jax.errors.JaxRuntimeError as error:
            if TRITON_FAILURE not in str(error):
                raise
        self.jitted = self._jit(_options() | NO_TRITON)
        return self.jitted(static, arrays)


def compiled(function: Callable[..., Output]) -> Compiled[Output]:
    """Return the decorator that marks a hot path."""
    return Compiled(function)
