"""Where compiled code runs: precision, devices, and how much work goes in one chunk."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar, overload

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core.keywords import guarded
from ..errors import SpecificationError, check_choice, check_count, check_number
from . import cache
from .compiling import storing_programs
from .padding import Tree, batch_size, window
from .progress import steps
from .threads import default_threads, in_order, stop_if_unwanted

Output = TypeVar("Output")

# A CPU is fastest on a chunk that stays in its cache, an accelerator on one that keeps it busy.
CPU_BYTES = 2**25
CPU_DRAWS = 1000
ACCELERATOR_BYTES = 2**31
ACCELERATOR_DRAWS = 32768
THREAD_LIMIT = 1024  # more than this is a slip


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the enclosing `settings` blocks chose. None leaves the choice to `place`."""

    precision: str | None = None
    memory: float | None = None
    devices: tuple[jax.Device, ...] | None = None
    threads: int | None = None


_settings = contextvars.ContextVar("jaxpmm_settings", default=Settings())  # noqa: B039 (it is immutable)


@guarded
@contextlib.contextmanager
def settings(
    precision: str | None = None,
    memory: float | None = None,
    devices: Sequence[jax.Device] | None = None,
    threads: int | None = None,
) -> Iterator[None]:
    """Choose where and how the work inside a `with` block runs.

    Blocks nest: an option that is left out keeps the value of the block around it. No global JAX setting changes.

    Args:
        precision: "float64" or "float32". The default is "float64", except on a TPU.
        memory: About how many bytes one chunk of work may take on a device. The default suits the device.
        devices: The devices that share the work. The default is all of `jax.devices()`.
        threads: How many chunks one CPU device works on at once. The default is one for each core, up to 8.

    Returns:
        A context manager.

    Example:
        >>> with pmm.settings(threads=1, memory=2**24):
        ...     result = pmm.mmrm(pmm.example_trial())
        >>> bool(result.contrast().estimate < 0)
        True
    """
    if precision is not None:
        check_choice("precision", precision, ("float64", "float32"))
    if memory is not None:
        check_number("memory", memory, above=0)
    if threads is not None:
        check_count("threads", threads, 1, THREAD_LIMIT)
    if devices is not None and not (len(devices) and all(isinstance(device, jax.Device) for device in devices)):
        raise SpecificationError("devices must be a list from jax.devices(), with at least one in it.")
    outer = _settings.get()
    inner = Settings(
        precision=precision or outer.precision,
        memory=memory or outer.memory,
        devices=tuple(devices) if devices else outer.devices,
        threads=threads or outer.threads,
    )
    token = _settings.set(inner)
    try:
        yield
    finally:
        _settings.reset(token)


@dataclasses.dataclass(frozen=True)
class Placement:
    """Devices and a precision. JAX's settings change only inside `active`, never globally."""

    devices: tuple[jax.Device, ...]
    precision: str
    memory: float | None
    threads: int

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def __str__(self) -> str:
        return f"{len(self.devices)} x {self.devices[0].device_kind}, {self.precision}"

    def at_most(self, threads: int) -> "Placement":
        """Return the same placement, with no more than this many threads."""
        return dataclasses.replace(self, threads=min(self.threads, threads))

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Return a block with the JAX settings that the numbers depend on, whatever the user's own are."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.threefry_partitionable(True),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
            storing_programs(self.on_cpu and jax.device_count() == 1 and jax.default_backend() == "cpu"),
        ):
            yield

    def run(self, function: Callable[..., Output], *args: object) -> Output:
        """Call function(*args), inside `active`."""
        stop_if_unwanted()
        with self.active():
            return function(*args)

    @overload
    def share(self, tree: np.ndarray | np.generic) -> jax.Array: ...
    @overload
    def share(self, tree: Tree) -> Tree: ...
    def share(self, tree: object) -> object:
        """Copy the NumPy arrays of a pytree to every device."""
        return self._put(tree, PartitionSpec())

    @overload
    def split(self, tree: np.ndarray) -> jax.Array: ...
    @overload
    def split(self, tree: Tree) -> Tree: ...
    def split(self, tree: object) -> object:
        """Divide the NumPy arrays of a pytree among the devices, along their first axis."""
        return self._put(tree, PartitionSpec("batch"))

    def _put(self, tree: Tree, spec: PartitionSpec) -> Tree:
        leaves, structure = jax.tree.flatten(tree)
        dtype_of_kind = {"f": self.precision, "i": "int32"}
        arrays = {
            k: np.asarray(leaf, dtype_of_kind.get(leaf.dtype.kind))
            for k, leaf in enumerate(leaves)
            if isinstance(leaf, np.ndarray | np.generic)
        }
        with jax.enable_x64(self.precision == "float64"):
            placed = self._transfer(arrays, spec)
        return jax.tree.unflatten(structure, [placed.get(k, leaf) for k, leaf in enumerate(leaves)])

    def _transfer(self, arrays: dict[int, np.ndarray], spec: PartitionSpec) -> dict[int, jax.Array]:
        if len(self.devices) == 1:
            return jax.device_put(arrays, self.devices[0])
        sharding = NamedSharding(Mesh(np.array(self.devices), ("batch",)), spec)
        if sharding.is_fully_addressable:
            return jax.device_put(arrays, sharding)
        # Each of several processes supplies the parts for its own devices.
        return {
            k: jax.make_array_from_callback(array.shape, sharding, array.__getitem__) for k, array in arrays.items()
        }

    def chunk(self, floats_each: float, most: int | None = None, *, total: int | None = None) -> int:
        """Return how many of a job's `total` items to work on at once, with no more than `most` on each device.

        A small job gets one of a few small sizes, so that it is padded little and another M rarely compiles.
        """
        usual_bytes = CPU_BYTES if self.on_cpu else ACCELERATOR_BYTES
        usual_draws = CPU_DRAWS if self.on_cpu else ACCELERATOR_DRAWS
        budget = self.memory or usual_bytes
        bytes_each = np.dtype(self.precision).itemsize * max(floats_each, 1)
        fitting = max(int(budget / bytes_each), 1)
        power_of_two = 2 ** (fitting.bit_length() - 1)
        per_device = min(power_of_two, most or usual_draws)
        if total is not None:
            per_device = min(per_device, math.ceil(batch_size(total) / len(self.devices)))
        return per_device * len(self.devices)

    def map(self, function: Callable[..., Tree], shared: object, batch: object, size: int, label: str) -> Tree:
        """Call function(shared, batch) on `size` rows of the batch at a time, gathered on the host."""
        on_devices = self.share(shared)
        total = len(jax.tree.leaves(batch)[0])

        def compute(start: int) -> Tree:
            rows = self.split(window(batch, start, size))
            return self.run(function, on_devices, rows)

        return gather(self.results(compute, total, size, label), total)

    def results(self, compute: Callable[[int], Tree], total: int, size: int, label: str) -> Iterator[tuple[int, Tree]]:
        """Yield each of 0, size, ... below `total`, with `compute` of it on the host.

        Later chunks run in the meantime.
        """
        threads = self.threads if size > 1 else 1  # a chunk of one may be over the memory budget already
        parts = in_order(compute, _on_host, range(0, total, size), threads)
        with contextlib.closing(parts):
            yield from zip(steps(total, size, label), parts)


def all_devices() -> tuple[jax.Device, ...]:
    """Return `jax.devices()`, with an error that says what to do if JAX cannot start."""
    try:
        return tuple(jax.devices())
    except (RuntimeError, AssertionError) as error:  # the second is JAX's, when it skips every platform that is named
        named = jax.config.values["jax_platforms"]
        problem = f"JAX cannot start on JAX_PLATFORMS={named}." if named else "JAX cannot start."
        advice = "Check the driver and the cuda, cuda12 or tpu extra, or set JAX_PLATFORMS=cpu."
        raise SpecificationError(f"{problem} {advice} {error}".strip()) from None


def _for_float64(devices: tuple[jax.Device, ...]) -> tuple[jax.Device, ...]:
    """Return where a float32 run does its float64 work: on the CPU, unless JAX_PLATFORMS leaves that out."""
    platform = devices[0].platform
    if platform == "cpu":
        return devices
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:
        if platform != "tpu":
            return devices  # every GPU has float64, if slowly
        raise SpecificationError(
            "This step needs float64, which a TPU lacks, and JAX was started without the CPU. Set "
            "JAX_PLATFORMS=tpu,cpu, or unset it."
        ) from None


def place(exact: bool = False, single: bool = False) -> Placement:
    """Return where to work now. `exact` work needs float64, even in a float32 run. `single` is one device."""
    cache.start()
    chosen = _settings.get()
    devices = chosen.devices or all_devices()
    platform = devices[0].platform
    precision = chosen.precision or ("float32" if platform == "tpu" else "float64")
    if platform == "tpu" and precision == "float64":
        raise SpecificationError("A TPU has no float64. Use precision='float32', or devices=jax.devices('cpu').")
    if exact and precision == "float32":
        precision = "float64"
        devices = _for_float64(devices)
    if single:
        local = tuple(device for device in devices if device.process_index == jax.process_index())
        devices = local[:1]
    threads = 1  # several devices must be given their programs in one order, and an accelerator has one queue
    if len(devices) == 1 and devices[0].platform == "cpu":
        threads = chosen.threads or default_threads()
    return Placement(devices=devices, precision=precision, memory=chosen.memory, threads=threads)


@overload
def fetch(tree: jax.Array) -> np.ndarray: ...
@overload
def fetch(tree: Tree) -> Tree: ...
def fetch(tree: object) -> object:
    """Return a pytree's arrays on the host, whole on every process, with floats as float64."""
    return _on_host(tree)


def _on_host(tree: Tree) -> Tree:
    return jax.tree.map(_host_array, tree)


def _host_array(leaf: object) -> np.ndarray:
    if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
        from jax.experimental.multihost_utils import process_allgather

        with jax.enable_x64(True):
            leaf = process_allgather(leaf, tiled=True)
    array = np.asarray(leaf)
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array


def gather(parts: Iterable[tuple[int, Tree]], total: int) -> Tree:
    """Return the first `total` rows of one or more chunks that are given with their starts."""
    whole: Tree | None = None
    for start, part in parts:
        if whole is None:
            whole = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), part)
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part)):
            target[start : start + len(leaf)] = leaf[: total - start]
    assert whole is not None
    return whole
