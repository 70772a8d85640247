"""Reading each of a trial's columns once in an analysis, though its models and checks all ask for it."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

from ..core.aliases import Label
from .trial import Trial

Found = TypeVar("Found")

# By function, trial and column. Nothing outlasts the block, since a user may edit a trial's table between analyses.
_cache: contextvars.ContextVar[dict[tuple[object, Trial, Label], object] | None] = contextvars.ContextVar(
    "jaxpmm_remembered", default=None
)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Return a block in which a `remembered` function works out each of its answers once."""
    token = _cache.set({})
    try:
        yield
    finally:
        _cache.reset(token)


def remembered(function: Callable[[Trial, Label], Found]) -> Callable[[Trial, Label], Found]:
    """Cache a function of a trial and a column. It must raise no warning, and nobody may change its answer."""

    @functools.wraps(function)
    def recall(trial: Trial, name: Label) -> Found:
        cache = _cache.get()
        if cache is None:
            return function(trial, name)
        key = (function, trial, name)
        if key not in cache:
            cache[key] = function(trial, name)
        return cast("Found", cache[key])

    return recall
