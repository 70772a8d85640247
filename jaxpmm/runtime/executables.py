"""Whole compiled programs in the cache's folder. JAX's own cache saves compiling, and these save tracing too.

A file is a checksum and then a pickle. One that fails its checksum is never unpickled, and the program is compiled
again. Unpickling runs code, as loading a program does, so only a private folder is used.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.tree_util import PyTreeDef

from ..kernels.lapack import cholesky
from ..version import __version__
from . import cache
from .fingerprint import fingerprint

CHECKSUM_BYTES = hashlib.sha256().digest_size
QUICKEST = 1  # of zlib's levels


def _checksum(path: Path, content: bytes) -> bytes:
    """Hash a file's content with its name, so that no file can stand in for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _start_lapack() -> None:
    """Lower a factorisation, which makes jaxlib find LAPACK. A loaded program that calls it would otherwise crash."""
    jax.jit(cholesky).lower(np.eye(2, dtype=np.float32))


def obtain(
    folder: Path,
    function: Callable[..., object],
    call: object,
    arrays: object,
    compile_as: Callable[[str], jax.stages.Compiled],
) -> jax.stages.Compiled | None:
    """Return a call's program, from the folder or else compiled and stored, or None if it has no fingerprint.

    `call` describes the call, whose one argument is `arrays`. `compile_as` compiles it under the name that it is given.
    """
    key = fingerprint(function, call)
    if key is None:
        return None
    name = function.__name__
    path = folder / f"{name}-{key}-cache"
    if (program := _load(path, jax.tree.structure(((arrays,), {})))) is not None:
        return program
    # A program that JAX took from its own cache loses its machine code if it is stored again, so only a new one is
    # stored. To get a new one, each release has its own names in that cache, and damage here clears the name there.
    versioned = re.sub(r"\W", "_", f"{name}_{__version__}")
    if os.path.lexists(path):
        cache.forget(folder, f"jit_{versioned}")
    written = cache.entries_written()
    program = compile_as(versioned)
    if cache.entries_written() > written:
        _save(path, program)
    return program


def _load(path: Path, arguments: PyTreeDef) -> jax.stages.Compiled | None:
    """Return the program in this file, or None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
        content = stored[CHECKSUM_BYTES:]
        if stored[:CHECKSUM_BYTES] != _checksum(path, content):
            return None
        executable, results = pickle.loads(zlib.decompress(content))
        _start_lapack()
        return deserialize_and_load(executable, arguments, results)
    except Exception:  # whatever went wrong, compiling mends it
        return None


def _save(path: Path, program: jax.stages.Compiled) -> None:
    """Write a program whole, or not at all: the disk may be full, and JAX cannot store every program."""
    with contextlib.suppress(Exception):
        executable, _, results = serialize(program)
        if pickle.loads(pickle.dumps(results)) != results:
            return
        content = zlib.compress(pickle.dumps((executable, results)), QUICKEST)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            temporary = Path(folder, path.name)
            temporary.write_bytes(_checksum(path, content) + content)
            os.replace(temporary, path)
        cache.trim_to_limit()
