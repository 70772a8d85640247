"""A plan to start from, with the columns' roles guessed from their names."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..data.labels import loose
from ..data.read import open_table, read_table
from ..data.readers.table import Table
from ..data.selection import Where, find_name
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, quiet, show, show_all
from ..text.display import plain
from .data import LAYOUTS
from .guess import Guess, guess_table
from .guess_adam import adsl_beside, guess_adam, is_adam

# The guesses that change the result.
DECISIONS = ("subject", "event", "censored", "where", "visits", "analysis_flag", "drop_missing_baseline")
TIME_LAYOUTS = ("times", "adtte")
PAIR = 2  # arms, of which either can be the reference

HEAD = """\
# The roles are guessed from the columns' names. Check them, and fill in any that are empty.
version = 1
title = "Sensitivity to missing data"

# Columns: {columns}
[data]
"""
ANALYSES = """
[primary]
name = "Primary"
# strategy = "MAR"  # the default; an events table's own strategies would come before it
method = { name = "Bayes", m = 1000 }
seed = 1
# model = "baseline*visit + arm*visit"  # the imputation model
# adjust = "baseline"                   # the ANCOVA's covariates

# The other analyses take from [primary] every key that they do not give.
[[sensitivity]]
name = "Jump to reference"
strategy = "J2R"

[[sensitivity]]
name = "Copy increments in reference"
strategy = "CIR"

[[sensitivity]]
name = "MMRM"
analysis = "mmrm"
vcov = "kenward-roger"
"""
TIME_ANALYSES = """\
better = "lower"  # hazard; "higher" if the event is a good one
# impute = ["Lost to follow-up"]  # the reasons for censoring whose subjects are imputed, or true for all who left early
# planned = 365                   # the planned end of follow-up, in the unit of the times: a number or a column

[primary]
name = "Primary"
analysis = "cox"
ratios = true
# adjust = "AGE"  # the covariates

[[sensitivity]]
name = "Log-rank test"
analysis = "logrank"

# These need impute and planned in [data].
# [[sensitivity]]
# name = "Jump to reference"
# strategy = "J2R"
# method = { name = "Bayes", m = 1000 }
# seed = 1
"""


class ReadingOptions(TypedDict, total=False):
    encoding: str
    decimal: str
    sheet: str


class Start(NamedTuple):
    """A plan's text, and what its reader must still decide."""

    text: str
    to_do: list[str]


def starting_plan(
    file: Path,
    folder: Path,
    reading: ReadingOptions,
    *,
    param: str | None = None,
    reference: str | None = None,
    adsl: Path | None = None,
    where: Sequence[str] = (),
) -> Start:
    """Return the plan for a file, to be kept in `folder`. The other arguments are the flags of `jaxpmm init`."""
    source = open_table(file, **reading)
    conditions = _conditions(where)
    head: dict[str, object] = {"file": _relative(file, folder), **reading}
    subjects = None
    if is_adam(source.names):
        is_given = adsl is not None
        adsl = adsl or adsl_beside(file)
        if adsl is not None:
            subjects = read_table(adsl, encoding=reading.get("encoding"), decimal=reading.get("decimal"))
            if is_given or _has_subjects_of(subjects, source):
                head["adsl"] = _relative(adsl, folder)
            else:
                subjects = None
        guess = guess_adam(source, subjects, param, reference, conditions)
    elif param is not None or adsl is not None:
        raise SpecificationError(
            "--param and --adsl are for ADaM data, with USUBJID, PARAMCD, AVAL, and AVISIT or CNSR."
        )
    else:
        guess = guess_table(source.select(where=conditions), reference, conditions)

    empty = [key for key, value in guess.keys.items() if value == ""]
    if guess.keys.get("layout") == "adam" and set(empty) <= {"reference"} and guess.arms:
        _require_analysable(guess, source, subjects)

    parts = [HEAD.format(columns=plain(", ".join(map(str, source.names))))]
    parts += [_line(key, value, guess.remarks.get(key, "")) for key, value in (head | guess.keys).items()]
    to_do = _to_do(guess, empty)
    if guess.keys.get("layout") in TIME_LAYOUTS:
        parts.append(TIME_ANALYSES)
        to_do.append("To impute the follow-up of those who left early, fill in impute and planned.")
    else:
        parts += [ANALYSES, *_tipping(guess.arms, guess.keys["reference"])]
    return Start(text="".join(parts), to_do=to_do)


def _to_do(guess: Guess, empty: list[str]) -> list[str]:
    lines = []
    for key in empty:
        remark = guess.remarks.get(key)
        lines.append(f"Fill in {key}: {remark}." if remark else f"Fill in {key}.")
    if "param" in empty:
        lines.append("With --param, init also finds the outcome, the rows and the visits that suit the parameter.")
    lines += [f"Check {key}: {guess.remarks[key]}." for key in DECISIONS if key in guess.remarks]
    return [plain(line) for line in lines]


def _conditions(flags: Sequence[str]) -> Where:
    """Read conditions of the form COLUMN=VALUE. A column that is named again takes several values."""
    values: dict[str, list[str]] = {}
    for flag in flags:
        name, equals, value = flag.partition("=")
        if not equals:
            raise SpecificationError(f"--where takes COLUMN=VALUE, as in --where ATPT=SUPINE, not {flag!r}.")
        values.setdefault(name.strip(), []).append(value.strip())
    return {name: wanted if len(wanted) > 1 else wanted[0] for name, wanted in values.items()}


def _relative(file: Path, folder: Path) -> str:
    return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()


def _has_subjects_of(adsl: pd.DataFrame, source: Table) -> bool:
    """Say whether an ADSL that nobody named is that of the same study."""
    if "USUBJID" not in [str(name).upper() for name in adsl.columns]:
        return False
    listed = {loose(subject) for subject in adsl[find_name(adsl.columns, "USUBJID")]}
    return all(loose(subject) in listed for subject in source.counts("USUBJID").index)


def _require_analysable(guess: Guess, source: Table, adsl: pd.DataFrame | None) -> None:
    """Refuse a parameter for which no plan could run, and leave out any visit at which it is constant."""
    keys = guess.keys | {"reference": guess.keys["reference"] or guess.arms[0]}
    del keys["layout"]
    with quiet():  # `check` gives the warnings
        trial: Trial = LAYOUTS["adam"](source.select(where={"PARAMCD": keys["param"]}), adsl=adsl, **keys)
    varies = pd.DataFrame(trial.y).nunique() > 1
    if not varies.any():
        raise DataError(
            f"{trial.roles.outcome} of the parameter {show(keys['param'])} is the same for every subject at each "
            "visit, so there is nothing to estimate. Choose another parameter with --param."
        )
    if not varies.all():
        constant = [visit for visit, keep in zip(trial.visits, varies) if not keep]
        visits = [visit for visit, keep in zip(trial.visits, varies) if keep]
        guess.set("visits", visits, f"without {show_all(constant)}, where the outcome does not vary")


def _tipping(arms: list[Label], reference: Label) -> list[str]:
    """Return a section for each arm that is compared.

    With no reference there is one, which suits any that is filled in.
    """
    if reference != "" and len(arms) > 1:
        compared = [arm for arm in arms if arm != reference]
        return [_section(f"Tipping, {arm}", [reference, arm], _line("arm", arm)) for arm in compared]
    if len(arms) == PAIR:
        return [_section("Tipping", arms)]
    if len(arms) > PAIR:
        remark = "the arm to compare with the reference, and to shift below; copy the section for the others"
        return [_section("Tipping", arms[-1:], _line("arm", arms[-1], remark))]
    return ['\n[[tipping]]\nname = "Tipping"\n' + _line("axes", [{"shift": 1}], "add arm = to shift one arm alone")]


def _section(name: str, shifted: list[Label], compared: str = "") -> str:
    return "\n[[tipping]]\n" + _line("name", name) + compared + _line("axes", [{"arm": arm} for arm in shifted])


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = [f"{_key(key)} = {_toml(item)}" for key, item in value.items()]
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    # JSON's values are TOML's, but for the one control character that JSON leaves as it is.
    text = json.dumps(value if isinstance(value, int | float) else str(value), ensure_ascii=False)
    return text.replace("\x7f", r"\u007f")


def _key(name: str) -> str:
    return name if name.isascii() and name.isalnum() else _toml(name)


def _line(key: str, value: object, remark: str = "") -> str:
    comment = f"  # {plain(remark)}" if remark else ""
    return f"{key} = {_toml(value)}{comment}\n"
