"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..core.aliases import FilePath
from ..errors import SpecificationError, show, show_all

LOCK = ".jaxpmm.lock"


def as_path(path: object) -> Path:
    """Return the path that a user gave, with ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"Give the path of a file or folder, not a {type(path).__name__}.")
    text = os.fsdecode(path)
    if "\0" in text:
        raise SpecificationError(f"The path {show(text)} holds a null character. Remove it.")
    return Path(os.path.expanduser(text))


@contextlib.contextmanager
def _explained(action: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SpecificationError(f"Could not {action} {show(str(path))}: {error.strerror or error}.") from error
    except UnicodeEncodeError as error:
        character = ascii(error.object[error.start : error.end])
        raise SpecificationError(f"Could not {action} {show(str(path))}: {character} is not valid text.") from error


def check_target(path: FilePath, overwrite: bool, suffixes: Iterable[str] = ()) -> Path:
    """Refuse a path that could not be written, before any long work."""
    target = as_path(path)
    suffixes = list(suffixes)
    name = show(str(target))
    if suffixes and target.suffix.lower() not in suffixes:
        raise SpecificationError(f"{name} must end in one of {show_all(suffixes)}.")
    with _explained("write", target):
        if target.is_dir():
            raise SpecificationError(f"{name} is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            folder = show(str(target.parent))
            raise SpecificationError(f"There is no folder {folder} to write {name} in. Create it first.")
        if os.path.lexists(target) and not overwrite:
            raise SpecificationError(f"{name} exists. Choose another name, or pass overwrite=True (--overwrite).")
        tempfile.TemporaryFile(dir=target.parent).close()  # permissions do not tell of a read-only disk
    return target


def flush(path: Path) -> None:
    """Put a file on the disk, which may only now say that it is full."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextlib.contextmanager
def writing(path: FilePath, overwrite: bool, suffixes: Iterable[str] = ()) -> Iterator[Path]:
    """Return a temporary path beside `path`, which takes its place if the block ends without an error."""
    target = check_target(path, overwrite, suffixes)
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix.lower()}")
    try:
        with _explained("write", target):
            yield temporary
            flush(temporary)
            check_target(target, overwrite)  # again, since a file may have appeared in the meantime
            temporary.replace(target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


@contextlib.contextmanager
def making(folder: Path, keep: bool = True) -> Iterator[None]:
    """Open a block in which the folder exists. What had to be made goes again if the block fails, or if not `keep`."""
    absent = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    is_kept = False
    try:
        with _explained("make the folder", folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield
        is_kept = keep
    finally:
        if not is_kept:
            for path in absent:
                with contextlib.suppress(OSError):
                    path.rmdir()


def _try_lock(descriptor: int) -> bool:
    """Lock an open file, unless another holds it. The system frees the lock when its process ends, however it ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other error is from a file system that has no locks
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Open a block in which the folder exists, and no other run can hold it."""
    lock = folder / LOCK
    with making(folder, keep=False):  # which removes it only if it is left empty
        with _explained("write in", folder):
            file = lock.open("ab")
        with file:
            # The last holder may have removed the file between its opening here and the locking.
            if not (
                _try_lock(file.fileno()) and lock.exists() and os.path.samestat(os.fstat(file.fileno()), lock.stat())
            ):
                raise SpecificationError(
                    f"Another run is writing in {show(str(folder))}. Wait for it, or choose another folder."
                )
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    lock.unlink()


def remove(path: Path) -> None:
    """Remove a file, if it is there."""
    with _explained("remove", path):
        path.unlink(missing_ok=True)
