"""Working on several chunks at once. XLA runs one thread's programs in turn, and those of two threads side by side."""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

Launched = TypeVar("Launched")
Finished = TypeVar("Finished")

MOST_THREADS = 8  # by default, since each holds a chunk in memory

# For a slow import inside a function. Python can fail when two threads first import packages that import each other.
one_import_at_a_time = threading.RLock()

# In a thread that works ahead, the event that is set when its work is no longer wanted.
unwanted: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("jaxpmm_unwanted", default=None)


def stop_if_unwanted() -> None:
    """Raise in a thread whose work is no longer wanted. Ctrl-C reaches only the main thread."""
    event = unwanted.get()
    if event is not None and event.is_set():
        raise CancelledError


def default_threads() -> int:
    """Return a thread for each core that this process may use, up to MOST_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_THREADS)


def in_order(
    launch: Callable[[int], Launched], finish: Callable[[Launched], Finished], items: Sequence[int], threads: int
) -> Generator[Finished, None, None]:
    """Yield finish(launch(item)) for each item. An item is launched only after the one `threads` before it has been."""
    # The first call compiles, so it stays in the caller's thread, where it happens once and can be interrupted.
    running = launch(items[0])
    if threads == 1 or len(items) == 1:
        for item in items[1:]:
            previous = running
            running = launch(item)  # the device works on this while the host takes the previous one
            yield finish(previous)
        yield finish(running)
        return

    def launch_and_finish(item: int) -> Finished:
        return finish(launch(item))

    with ThreadPoolExecutor(threads, thread_name_prefix="jaxpmm") as pool:
        waiting = deque([pool.submit(contextvars.copy_context().run, finish, running)])
        for item in items[1:]:
            # The freed thread gets its next item before the caller gets the result.
            ready = [waiting.popleft().result()] if len(waiting) == threads else []
            context = contextvars.copy_context()  # carries `settings` into the thread
            waiting.append(pool.submit(context.run, launch_and_finish, item))
            yield from ready
        while waiting:
            yield waiting.popleft().result()
