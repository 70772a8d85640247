"""Keeping compiled code between processes. JAX's cache and `executables.py` share the folder that this looks after."""

import contextlib
import contextvars
import dataclasses
import os
import re
import stat
import threading
import warnings
from pathlib import Path
from typing import TextIO

from ..core.keywords import guarded
from ..errors import SpecificationError, check_number, show, warn

MAX_BYTES = 10**9
ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # the name of a program's file. No other file is ever deleted.
DAMAGED_ENTRY = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(?P<name>\w+)'")
# What JAX announces before it writes an entry, and after it has compiled or loaded a program.
WRITING = "/jax/compilation_cache/cache_misses"
COMPILED = "/jax/core/compile/backend_compile_duration"


@dataclasses.dataclass
class _State:
    """The cache of this process."""

    by_default: bool = False  # whether to have one that nobody asked for, as the command line does
    decided: bool = False
    folder: Path | None = None
    jaxs_folder: str | None = None  # what JAX had been given before
    max_bytes: float | None = None
    grown: bool = False  # since it was last trimmed


_state = _State()
_starting = threading.Lock()
_written = contextvars.ContextVar("jaxpmm_entries_written", default=0)  # by JAX, in this thread


@guarded
def use_cache(path: str | os.PathLike[str] | None = None, max_bytes: float | None = None) -> str | None:
    """Keep compiled code on disk, so that a later process need not compile it again.

    This switches on JAX's persistent cache for the whole process. The folder holds code that is run, so it is refused
    if anyone else can write to it.

    Args:
        path: The folder. The default is `JAXPMM_CACHE`, or else JAX's `JAX_COMPILATION_CACHE_DIR`, or else
            `~/.cache/jaxpmm`.
        max_bytes: The size past which the programs that have gone longest unused are deleted. The default is
            `JAXPMM_CACHE_MAX_BYTES`, or else 1 GB. JAX's folder may hold other work, so it has no default limit.

    Returns:
        The folder, or None if there is no `path` and `JAXPMM_CACHE` is "off".

    Example:
        >>> folder = pmm.use_cache(max_bytes=5e8)
    """
    if path is not None and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
        raise SpecificationError(f"path must name a folder, not {show(path)}.")
    max_bytes = _limit_in_environment() if max_bytes is None else max_bytes
    if max_bytes is not None:
        check_number("max_bytes", max_bytes, above=0)
    chosen = path or os.environ.get("JAXPMM_CACHE")
    if chosen == "off":
        return None
    if not chosen and (jaxs := _jaxs_folder()):
        if "://" in jaxs:  # a bucket, which is JAX's to look after
            return jaxs
        return _switch_on(_private_folder(jaxs), max_bytes)
    return _switch_on(_private_folder(chosen), max_bytes or MAX_BYTES)


def use_cache_by_default() -> None:
    """Have `start` switch the cache on unasked. JAX is not loaded yet, so that --help is quick."""
    _state.by_default = True


def start() -> None:
    """Switch the cache on before the first work of a process, if the command line or JAXPMM_CACHE asks for it."""
    with _starting:
        if _state.decided:
            return
        _state.decided = True
        if not (_state.by_default or os.environ.get("JAXPMM_CACHE")):
            return
        if _jaxs_folder() != (os.environ.get("JAX_COMPILATION_CACHE_DIR") or None):
            return  # the program has chosen its own
        max_bytes = _limit_in_environment()
        try:
            use_cache(max_bytes=max_bytes)
        except SpecificationError as error:
            _point_jax_at(None)
            if not _state.by_default:
                warn(f"Compiled code is not kept. {error}")


def folder_in_use() -> Path | None:
    """Return the private folder that the cache is in, or None if there is none or JAX has since been given another."""
    import jax

    if _state.folder is None:
        return None
    values = jax.config.values
    in_use = values["jax_enable_compilation_cache"] and values["jax_compilation_cache_dir"] == str(_state.folder)
    return _state.folder if in_use else None


def _limit_in_environment() -> float | None:
    text = os.environ.get("JAXPMM_CACHE_MAX_BYTES")
    if not text:
        return None
    try:
        limit = float(text)
    except ValueError:
        raise SpecificationError(f"JAXPMM_CACHE_MAX_BYTES must be a number of bytes, not {show(text)}.") from None
    check_number("JAXPMM_CACHE_MAX_BYTES", limit, above=0)
    return limit


def _jaxs_folder() -> str | None:
    """Return the folder that the user has given to JAX, in the environment or in code."""
    import jax

    current = jax.config.values["jax_compilation_cache_dir"]
    if current == str(_state.folder):
        current = _state.jaxs_folder
    return current or os.environ.get("JAX_COMPILATION_CACHE_DIR") or None


def _private_folder(chosen: str | os.PathLike[str] | None) -> Path:
    """Return the folder, made if need be, which cannot hold code from someone else."""
    try:
        path = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxpmm").expanduser().resolve()
        path.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError, ValueError) as error:  # the second is for a user with no home
        raise SpecificationError(f"The cache's folder cannot be made ({error}). Name another.") from None
    if _others_can_write(status):
        raise SpecificationError(
            f"Someone else can write to {show(str(path))}, and a cache holds code that is run. Name a folder of your "
            "own, or use chmod go-w."
        )
    return path


def _others_can_write(status: os.stat_result) -> bool:
    if os.name != "posix":
        return False
    return status.st_uid != os.geteuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def _point_jax_at(folder: str | None) -> None:
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()  # JAX looks for a folder once, and may have done so


def _switch_on(folder: Path, max_bytes: float | None) -> str:
    import jax

    if _state.folder is None:
        jax.monitoring.register_event_listener(_note_growth)
        jax.monitoring.register_event_duration_secs_listener(_trim_if_grown)
        _mend_damage()
    _state.decided = True
    _state.jaxs_folder = _jaxs_folder()
    _state.folder = folder
    _state.max_bytes = max_bytes
    _point_jax_at(str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # JAX's default skips most of our programs
    if max_bytes is not None:
        trim(folder, max_bytes)
    return str(folder)


def _note_growth(event: str, **details: str | int) -> None:
    if event == WRITING:
        _state.grown = True
        _written.set(_written.get() + 1)


def entries_written() -> int:
    """Return a count that rises when this thread compiles a program that JAX's cache did not have."""
    return _written.get()


def forget(folder: Path, name: str) -> None:
    """Delete JAX's entries for the programs that have this name."""
    for entry in folder.glob(f"{name}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()


def _trim_if_grown(event: str, duration_secs: float, **details: str | int) -> None:
    if event == COMPILED and _state.grown:
        _state.grown = False
        trim_to_limit()


def trim_to_limit() -> None:
    """Trim the cache of this process, if it has a limit."""
    if _state.folder is not None and _state.max_bytes is not None:
        trim(_state.folder, _state.max_bytes)


def trim(folder: Path, max_bytes: float) -> None:
    """Delete the programs that have gone longest unused, until the rest fit.

    JAX's own limit is not used: it needs another package, and fails on a folder that was filled without it.
    """
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            if ENTRY.fullmatch(path.name):
                status = path.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > max_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def _mend_damage() -> None:
    """Have JAX remove a damaged entry.

    JAX compiles afresh when an entry cannot be read or written, but would keep a damaged one for good.
    """
    show_warning = warnings.showwarning

    def mend(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        damaged = DAMAGED_ENTRY.match(str(message))
        if damaged is None or _state.folder is None:
            show_warning(message, category, filename, lineno, file, line)
            return
        forget(_state.folder, damaged["name"])

    warnings.showwarning = mend
