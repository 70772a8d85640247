"""The one table of names, from which plans, the command line and saved files make their objects.

A plan or a saved file holds names and values, never code. It can make only the classes that are listed here.
"""

import functools
import importlib
import re
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import TypeVar

from .core.keywords import guarded
from .errors import SpecificationError, unknown

T = TypeVar("T")

PACKAGE = "jaxpmm"
PLUG_INS = "jaxpmm.extensions"  # the entry-point group whose modules are imported when a name is not found

_table: dict[type, tuple[str, ...]] = {}


def _spelling(name: object) -> str:
    """Return what "CondMean", "cond-mean" and "cond_mean" share."""
    return re.sub(r"[-_ ]", "", str(name)).casefold()


def is_built_in(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == PACKAGE


def is_users_name(name: str) -> bool:
    """Say whether a name is that of a class which the user registered."""
    users = (own for kind, names in _table.items() if not is_built_in(kind) for own in names)
    return _spelling(name) in map(_spelling, users)


@guarded
def register(*names: str) -> Callable[[type[T]], type[T]]:
    """Return a class decorator that gives an analysis, strategy or method a name in plans and on the command line.

    Args:
        *names: The name, and then any other names. The default is the class's own. Case, hyphens and underscores do
            not count.

    Returns:
        The decorator, which returns the class unchanged.

    Example:
        >>> @pmm.register("halfway")
        ... class Halfway(pmm.Strategy):
        ...     def mean(self, subject):
        ...         return subject.switch((subject.own + subject.reference) / 2)
        >>> pmm.analyze(pmm.example_trial(), "halfway").notes["Assumption"].startswith("Halfway")
        True
    """
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise SpecificationError('register takes names, as in @register("halfway"), or none, as in @register().')

    def add(kind: type[T]) -> type[T]:
        own = names or (kind.__name__,)
        if not is_built_in(kind):
            _make_room(own)
        _table[kind] = own
        return kind

    return add


def _make_room(names: tuple[str, ...]) -> None:
    """Free some names for a user's class.

    A user's class replaces an earlier one of theirs, as when a notebook's cell runs again, but never one of ours.
    """
    _import_exports()
    spellings = {_spelling(name) for name in names}
    for other, taken in list(_table.items()):
        if spellings.isdisjoint(map(_spelling, taken)):
            continue
        if is_built_in(other):
            raise SpecificationError(f"The name {taken[0]!r} is one of jaxpmm's own. Register another.")
        del _table[other]


def _import_exports(spelling: str | None = None) -> None:
    """Import the exported names.

    A built-in class enters the table when its module loads, and the export list says which modules there are.
    """
    package = importlib.import_module(PACKAGE)
    for export in package.__all__:
        # The plots register nothing, and matplotlib is slow to import.
        if export != "plots" and spelling in (None, _spelling(export)):
            getattr(package, export)


@functools.cache
def _import_plug_ins() -> None:
    for plug_in in entry_points(group=PLUG_INS):
        plug_in.load()


def choices(base: type[T]) -> dict[str, type[T]]:
    """Return every registered subclass of `base`, by its first name."""
    _import_exports()
    _import_plug_ins()
    return {names[0]: kind for kind, names in _table.items() if issubclass(kind, base)}


def _loaded(base: type[T], spelling: str) -> list[type[T]]:
    return [kind for kind, names in _table.items() if issubclass(kind, base) and spelling in map(_spelling, names)]


def matches(base: type[T], name: object) -> list[type[T]]:
    """Return the registered subclasses of `base` that have this name. It imports no more than it must."""
    spelling = _spelling(name)
    if not _loaded(base, spelling):
        _import_exports(spelling)
    if not _loaded(base, spelling):
        choices(base)
    return _loaded(base, spelling)


def find(base: type[T], name: object, what: str) -> type[T]:
    """Return the subclass of `base` that has this name. `what` is the word for it in the error, such as "method"."""
    kinds = matches(base, name)
    if not kinds:
        raise SpecificationError(unknown(what, name, choices(base)))
    return kinds[0]


def name_of(kind: type) -> str | None:
    """Return a class's first name, or None if it is not registered."""
    return _table[kind][0] if kind in _table else None


def names_of(kind: type) -> tuple[str, ...]:
    """Return all of a class's names; none if it is not registered."""
    return _table.get(kind, ())
