"""Working out once, in an analysis, what its models and checks all ask for: a column, a formula's matrix, a listing."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, ParamSpec, TypeVar, cast

from ..errors import collected, warn

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")

MOST_ANSWERS = 256  # an analysis that makes a trial of each imputation must not keep them all


class Answer(NamedTuple):
    """What a call returned, and the warnings that it gave."""

    value: object
    warnings: list[str]


# By function and arguments. Nothing outlasts the block, since a user may edit a trial's table between analyses.
_cache: contextvars.ContextVar[dict[object, Answer] | None] = contextvars.ContextVar("jaxpmm_remembered", default=None)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Return a block in which a `remembered` function works out each of its answers once."""
    token = _cache.set({})
    try:
        yield
    finally:
        _cache.reset(token)


def remembered(function: Callable[Arguments, Found]) -> Callable[Arguments, Found]:
    """Cache a function whose arguments are trials and immutable values. Nobody may change its answer.

    Every call gives the function's warnings, since the first may have been made where they are not shown.
    """

    @functools.wraps(function)
    def recall(*args: Arguments.args, **keywords: Arguments.kwargs) -> Found:
        cache = _cache.get()
        if cache is None:
            return function(*args, **keywords)
        key = (function, args, *keywords.items())
        answer = cache.get(key)
        messages = [] if answer is None else answer.warnings
        try:
            if answer is None:
                with collected() as messages:
                    answer = Answer(function(*args, **keywords), messages)
                if len(cache) >= MOST_ANSWERS:
                    cache.clear()
                cache[key] = answer
        finally:  # a warning may explain the error that follows it
            for message in messages:
                warn(message)
        return cast("Found", answer.value)

    return recall
