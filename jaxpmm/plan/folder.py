"""The folder of a plan's results. It holds the files of one run, and never some of each of two."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ..core.aliases import FilePath
from ..errors import PmmError, SpecificationError, check_choice, show_all, warn
from ..files import atomic

FORMATS = {"html": "report.html", "rtf": "report.rtf", "docx": "report.docx", "ard": "ard.csv"}
TABLE = "results.csv"
WHOLE = "results.json"


def chosen_formats(formats: str | Sequence[str]) -> list[str]:
    given = formats.split(",") if isinstance(formats, str) else formats
    if not isinstance(given, Sequence | set) or not given:
        raise SpecificationError(f"formats must list some of {show_all(FORMATS)}, and is {formats!r}.")
    chosen = [str(name).strip().lower() for name in given]
    for name in chosen:
        check_choice("format", name, FORMATS)
    return [name for name in FORMATS if name in chosen]


def file_names(formats: str | Sequence[str]) -> list[str]:
    return [*(FORMATS[name] for name in chosen_formats(formats)), TABLE, WHOLE]


@contextlib.contextmanager
def claimed(folder: FilePath, overwrite: bool) -> Iterator[Path]:
    """Hold a folder for one run. Refuse it if it cannot be written in, or has another run's files in any format."""
    path = atomic.as_path(folder)
    with atomic.holding(path):
        for name in file_names(list(FORMATS)):
            atomic.check_target(path / name, overwrite)
        yield path


def fill(folder: Path, contents: Mapping[str, str | bytes], overwrite: bool) -> None:
    """Put a run's files in a claimed folder, in place of all those of an earlier run.

    All are complete before any takes its place. A report that cannot be written does not stop the results.
    """
    had_run = os.path.lexists(folder / WHOLE)
    failures: dict[str, PmmError] = {}
    with contextlib.ExitStack() as files:
        for name, content in contents.items():
            try:
                with contextlib.ExitStack() as own:
                    temporary = own.enter_context(atomic.writing(folder / name, overwrite))
                    temporary.write_bytes(content.encode() if isinstance(content, str) else content)
                    atomic.flush(temporary)
                    files.enter_context(own.pop_all())
            except PmmError as error:
                if name in (TABLE, WHOLE):
                    raise
                failures[name] = error
        written = contents.keys() - failures.keys()
        stale = [name for name in FORMATS.values() if name not in written and os.path.lexists(folder / name)]
        if had_run and overwrite:
            for name in file_names(list(FORMATS)):
                atomic.remove(folder / name)
    for failure in failures.values():
        raise SpecificationError(f"{failure} {TABLE} and {WHOLE} were written.")
    if stale and had_run:
        warn(
            f"Removed {show_all(stale)}, which an earlier run left in that folder. Add to the formats to make it anew."
        )
    elif stale:
        warn(f"{show_all(stale)} in that folder may be from an earlier run. Add to the formats, or delete it.")
