"""From a plan's [data] to its trial."""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from .. import names
from ..data.followup import FollowUp
from ..data.read import column_names, open_table, read_table
from ..data.selection import Columns, matching_names
from ..data.trial import Trial
from ..errors import PmmError, SpecificationError, check_choice, check_type, collected, warn
from . import values
from .values import Table

LAYOUTS: dict[str, Callable[..., Trial]] = {"long": Trial.from_long, "wide": Trial.from_wide, "adam": Trial.from_adam}
READING = ("encoding", "decimal", "sheet", "missing")
SIDE_FILES = ("adsl", "events")
DATA_FILES = ("file", *SIDE_FILES)
LARGE_BYTES = 20_000_000  # a smaller file keeps every column, since reading them costs little

# ADaM's names for the subject, parameter, value, timing, treatment, disposition and flags.
ADAM_COLUMN = re.compile(
    r"USUBJID|(PAR|AVAL|BASE|CHG|PCHG|DTYPE|A?VISIT|ATPT|AD[YT]|AW|APER|APHASE|TRT|ARM|ACTARM|DC|EO[ST]|RANDDT|TR01|CNSR|CNSDT|EVNT|STARTDT).*|.*F[LN]",
    re.IGNORECASE,
)


def _reader(layout: str) -> Callable[..., Trial]:
    """Choose the reader for a layout. Other kinds of trial name their own layouts."""
    readers = dict(LAYOUTS)
    if not isinstance(layout, str) or layout not in readers:
        for kind in names.choices(FollowUp).values():
            readers |= {name: getattr(kind, reader) for name, reader in kind.layouts.items()}
    check_choice("layout", layout, readers)
    return readers[layout]


def read_trial(section: Table, folder: Path, plan: Table | None = None) -> Trial:
    """Read a plan's trial.

    Given the whole `plan`, a large file is read for the columns that it could name, and no others.
    """
    layout = section.get("layout", "long")
    _check_keys(section, layout)
    file = values.file_in(folder, section["file"])
    if plan is None or not _is_large(file):
        return _trial(section, folder, columns=None)
    try:
        with collected() as messages:
            trial = _trial(section, folder, columns=_needed(plan, layout))
    except PmmError:  # its advice may lie in a column that the plan does not name, so read them all
        return _trial(section, folder, columns=None)
    for message in messages:
        warn(message)
    return trial


def _check_keys(section: Table, layout: str) -> None:
    keys = values.keys_of(_reader(layout))
    if layout == "wide":  # which passes its other options on
        keys = values.keys_of(Trial.from_long) | keys
    del keys["data"]
    values.check_keys(section, ["file", "layout", *keys, *READING], "[data]")
    for key in ["file", *values.required(keys)]:
        if section.get(key, "") == "":
            raise SpecificationError(f"The key {key!r} is missing or empty. Fill it in.")
    check_type("sheet", section.get("sheet", ""), str, "a sheet's name in quotes")


def _is_large(file: Path) -> bool:
    try:
        return file.stat().st_size > LARGE_BYTES
    except OSError:  # reading it will say why
        return False


def _texts(value: object) -> Iterator[str]:
    """Return every key and value within a part of a plan."""
    if isinstance(value, Mapping):
        yield from _texts([*value, *value.values()])
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
    else:
        yield str(value)


def _letters(text: str) -> str:
    """Return what all spellings of a column's name share."""
    return re.sub(r"[\W_]", "", text).casefold()


def _needed(plan: Table, layout: str) -> Callable[[str], bool]:
    """Return a test of a column's name, which errs toward keeping it."""
    words = " ".join(map(_letters, _texts(plan)))

    def is_needed(name: str) -> bool:
        is_adams = layout in ("adam", "adtte") and ADAM_COLUMN.fullmatch(name.strip()) is not None
        return is_adams or _letters(name) in words

    return is_needed


def _trial(section: Table, folder: Path, columns: Columns | None) -> Trial:
    """Make the trial.

    The constructor chooses the rows, so that it counts those left out. They are never made into a DataFrame.
    """
    options = dict(section)
    constructor = _reader(options.pop("layout", "long"))
    file = values.file_in(folder, options.pop("file"))
    reading = {key: options.pop(key) for key in READING if key in options}
    sheet = reading.pop("sheet", None)  # it is the first file's
    missing = reading.pop("missing", None)
    elsewhere: list[str] = []
    for key in SIDE_FILES:
        if key in options and not isinstance(options[key], Mapping):  # events may be columns, and not a file
            path = values.file_in(folder, options[key])
            codes = missing
            if isinstance(missing, Mapping):
                header = column_names(path, **reading)
                codes = {name: code for name, code in missing.items() if matching_names(header, name)}
                elsewhere += codes
            options[key] = read_table(path, missing=codes, **reading)
    if elsewhere:
        header = column_names(file, sheet=sheet, **reading)
        missing = {
            name: code for name, code in missing.items() if name not in elsewhere or matching_names(header, name)
        }
    return constructor(open_table(file, sheet=sheet, missing=missing, columns=columns, **reading), **options)
