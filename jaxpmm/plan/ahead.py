"""Working on a plan's later sections in other threads, while the main thread takes their results in order.

Most of a first run is compiling, during which Python is free to run another thread. Each section is given the fit, the
result, the warnings and the error that it would have had by itself.
"""

import contextlib
import contextvars
import functools
import threading
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Generic, NamedTuple, TypeVar

from ..analysis import FitCache
from ..errors import PmmError, collected, warn
from ..imputation.imputations import Imputations
from ..names import is_users_name
from ..results.result import Result
from ..runtime.placement import place
from ..runtime.threads import stop_if_unwanted, unwanted
from .read import Plan
from .step import DirectStep, ImputingStep, TippingStep

Value = TypeVar("Value")

THREADS = 2  # for fits, and as many again for analyses, which spend part of their time waiting for the fits


class Fitted(NamedTuple):
    """A section's imputations, and a cache that has their fit."""

    imputations: Imputations
    fits: FitCache


class Task(Generic[Value]):
    """Work that is done in a thread of the pool. Its warnings are held back until its value is taken."""

    def __init__(self, pool: Executor, work: Callable[[], Value]) -> None:
        self._warnings: list[str] = []
        context = contextvars.copy_context()  # carries `settings` into the thread
        self._future: Future[Value] = pool.submit(context.run, self._do, work)

    def _do(self, work: Callable[[], Value]) -> Value:
        stop_if_unwanted()
        with collected() as self._warnings:
            return work()

    def value(self) -> Value:
        """Wait for the work, give its warnings, and return its value or raise its error."""
        self._future.exception()
        for message in self._warnings:
            warn(message)
        return self._future.result()


class Work:
    """The fits and results of a plan's sections. What has not been started ahead is done when it is asked for."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._shared = {trial: FitCache(trial) for trial in plan.trials.values()}
        self._fits: dict[str, Task[Fitted]] = {}
        self._results: dict[str, Task[Result]] = {}

    def fitted(self, step: ImputingStep | TippingStep) -> Fitted:
        """Return a section's imputations and fit. Sections share a fit where they can."""
        return self._fits[step.name].value() if step.name in self._fits else self._fit(step)

    def result(self, step: ImputingStep | DirectStep) -> Result:
        """Return a section's result."""
        return self._results[step.name].value() if step.name in self._results else self._analyse(step)

    def _fit(self, step: ImputingStep | TippingStep) -> Fitted:
        fits = self._shared[self.plan.trials[step.name]]
        return Fitted(imputations=step.imputing.impute(fits), fits=fits)

    def _analyse(self, step: ImputingStep | DirectStep) -> Result:
        if step.name in self._fits:
            self._fits[step.name].value()  # which puts the fit in the shared cache
        return step.run(self._shared[self.plan.trials[step.name]])

    @contextlib.contextmanager
    def started_ahead(self) -> Iterator[None]:
        """Open a block in which other threads work ahead, if there are any to spare. They stop when the block ends."""
        if len(self.plan.steps) < 2 or _names_users_code(tomllib.loads(self.plan.text)) or not _has_second_thread():
            yield
            return
        ended = threading.Event()
        with contextlib.ExitStack() as stack:
            analyses, *queues = (
                stack.enter_context(ThreadPoolExecutor(size, thread_name_prefix="jaxpmm-plan"))
                for size in [THREADS] + [1] * THREADS
            )
            stack.callback(ended.set)
            context = contextvars.copy_context()
            context.run(unwanted.set, ended)
            context.run(self._start_fits, queues)
            context.run(self._start_analyses, analyses)
            yield

    def _start_fits(self, queues: Sequence[Executor]) -> None:
        """Queue the fits. Sections that may share one are in one queue, in order, so the first of them makes it."""
        steps = [step for step in self.plan.steps if not isinstance(step, DirectStep)]
        kinds = [(self.plan.trials[step.name], type(step.imputing.method)) for step in steps]
        lengths = dict.fromkeys(queues, 0)
        queue_of = {}
        for kind, count in Counter(kinds).items():
            queue_of[kind] = min(lengths, key=lengths.__getitem__)
            lengths[queue_of[kind]] += count
        for step, kind in zip(steps, kinds):
            self._fits[step.name] = Task(queue_of[kind], functools.partial(self._fit, step))

    def _start_analyses(self, pool: Executor) -> None:
        """Queue the analyses, first those that wait for no fit. Tipping analyses are left to the main thread."""
        for kind in (DirectStep, ImputingStep):
            for step in self.plan.steps:
                if isinstance(step, kind):
                    self._results[step.name] = Task(pool, functools.partial(self._analyse, step))


def _names_users_code(value: object) -> bool:
    """Say whether a part of a plan names a class of the user's, which may not be safe to run in two threads."""
    if isinstance(value, dict | list):
        return any(map(_names_users_code, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and is_users_name(value)


def _has_second_thread() -> bool:
    try:
        return place().threads > 1
    except PmmError:  # JAX cannot start, which each section will report
        return False
