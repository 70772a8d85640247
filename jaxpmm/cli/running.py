"""Running a plan from the command line, so that finished work is kept."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

from ..errors import PmmError, plain, warn
from ..plan.folder import chosen_formats, claimed, file_names
from ..plan.study import run_sections, write_in

BY_SIGNAL = 128  # a shell's exit status for a signal is this plus the signal's number


class Terminated(KeyboardInterrupt):
    """The process was asked to end, as a scheduler asks at its time limit."""


@contextlib.contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """Open a block in which SIGTERM acts as Ctrl-C does. Either then ends the process, with the shell's status."""

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        raise Terminated

    is_main = threading.current_thread() is threading.main_thread()  # no other thread can take a signal
    before = signal.signal(signal.SIGTERM, interrupt) if is_main else None
    try:
        yield
    except KeyboardInterrupt as stop:
        print("Interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        sys.exit(BY_SIGNAL + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT))
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def run_and_write(plan: Path, output: Path, overwrite: bool, formats: str) -> None:
    """Run a plan and write what finished. Raise if any section did not."""
    chosen = chosen_formats(formats)
    with _interrupted_by_sigterm(), claimed(output, overwrite) as folder:
        study, stopped = run_sections(plan)
        outcome = "No section finished, so nothing was written."
        if study.results or study.tipping:
            try:
                write_in(study, folder, overwrite, chosen)
            finally:
                for message in study.warnings:
                    warn(message)
            first, *others, last = file_names(chosen)
            print(f"{study}\n\nWrote {plain(folder / first)}, with {', '.join(others)} and {last} beside it.")
            outcome = study.partial
        if isinstance(stopped, PmmError):
            raise PmmError("\n".join([*study.unfinished.values(), outcome]))
        if stopped is not None:
            stopped.add_note(outcome)
            raise stopped
