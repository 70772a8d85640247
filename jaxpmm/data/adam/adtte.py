"""From ADaM's ADTTE and ADSL to a table with a row for each subject."""

from typing import NamedTuple

import pandas as pd

from ...core.aliases import Label, Labels
from ...errors import DataError, show_all
from ..labels import as_list, loose
from ..read import Source, find_column
from ..selection import SelectionNote, Where, check_where, describe, matching_cells
from .bds import Dataset, check_one_unit, read_adam
from .outcomes import ARM_COLUMNS, POPULATION_FLAGS
from .population import members, randomised, subjects_of, warn_if_arms_differ

REASON_COLUMNS = ("EVNTDESC", "CNSDTDSC")


class Extract(NamedTuple):
    table: pd.DataFrame
    arm: Label
    reason: Label | None
    notes: list[str]


def extract(
    data: Source,
    *,
    adsl: Source | None,
    param: Label | None,
    arm: Label | None,
    population: str | bool | None,
    reason: Label | None,
    impute: Labels | bool,
    where: Where | None,
) -> Extract:
    """Return one parameter's rows, for the subjects of the population. See `TimeToEvent.from_adam`."""
    if where is not None:
        check_where(where)
    bds = Dataset(data, param, where or {})
    notes = list(bds.notes)
    rows = bds.rows
    for name in ("AVAL", "CNSR"):
        find_column(rows, name, "ADTTE")
    subject_table = None if adsl is None else read_adam(adsl, "ADSL")
    on_rows = {name: wanted for name, wanted in (where or {}).items() if str(name).upper() in rows}
    on_subjects = {name: wanted for name, wanted in (where or {}).items() if name not in on_rows}
    recorded = rows["USUBJID"]
    rows = _kept(rows, on_rows, "rows", notes)
    _check_one_row_each(rows)
    check_one_unit(rows)

    subjects = subjects_of(rows, subject_table, "AVAL").drop(columns="AVAL", errors="ignore")
    subjects = subjects.join(rows.set_index("USUBJID")["AVAL"])
    subjects = subjects[~subjects.index.isin(recorded) | subjects.index.isin(rows["USUBJID"])]
    subjects = _kept(subjects.rename_axis("USUBJID").reset_index(), on_subjects, "subjects", notes).set_index("USUBJID")
    arms = [name for name in ARM_COLUMNS if name in subjects] if arm is None else [find_column(subjects, arm)]
    if not arms:
        raise DataError("There is no planned treatment, TRTP or TRT01P. Give adsl=, or name the column with arm=.")
    subjects = _in_population(subjects, rows, population, arms[0], notes)
    if arm is None:
        warn_if_arms_differ(subjects)
    absent = subjects.index.difference(rows["USUBJID"])
    if len(absent):
        raise DataError(
            f"Subject {show_all(absent)} is in ADSL and has no row of {bds.code} in ADTTE. Add one, censored at 0 if "
            "they have no follow-up, or leave them out with population= or with where= on a column of ADSL alone."
        )
    if adsl is None and bds.subjects_of_other_parameters:
        notes.append(
            SelectionNote.of(
                f"left out {len(bds.subjects_of_other_parameters):,} subjects who have other parameters only"
            )
        )

    reason = _usual_reason(subjects, impute) if reason is None else find_column(subjects, reason)
    notes.append(f"arm from {arms[0]}" + ("" if reason is None else f", reasons from {reason}"))
    return Extract(table=subjects.reset_index(), arm=arms[0], reason=reason, notes=notes)


def _kept(table: pd.DataFrame, where: Where, what: str, notes: list[str]) -> pd.DataFrame:
    keep = pd.Series(True, table.index)
    for name, wanted in where.items():
        column = find_column(table, name, "ADTTE or ADSL")
        matches = matching_cells(table[column], wanted)
        text = f"kept the {what} whose {describe(column, wanted)}, leaving out {(keep & ~matches).sum():,}"
        notes.append(SelectionNote.of(text) if what == "subjects" else text)
        keep &= matches
    return table[keep]


def _check_one_row_each(rows: pd.DataFrame) -> None:
    repeated = rows["USUBJID"][rows["USUBJID"].duplicated()]
    if len(repeated):
        raise DataError(
            f"Subject {show_all(repeated.unique())} has more than one row of this parameter. Keep one, as with "
            "where={'ANL01FL': 'Y'}."
        )


def _in_population(
    subjects: pd.DataFrame, rows: pd.DataFrame, population: str | bool | None, arm: Label, notes: list[str]
) -> pd.DataFrame:
    if population is False:
        return subjects
    usual: list[Label] = [name for name in POPULATION_FLAGS if name in subjects]
    flags = usual if population is None else [find_column(subjects, population)]
    if flags:
        member = members(subjects, rows, flags)
        notes.append(
            SelectionNote.of(f"population {flags[0]}, which leaves out {(~member).sum():,} subjects", flag=flags[0])
        )
    else:
        member = randomised(subjects, rows, arm)
        if not member.all():
            notes.append(SelectionNote.of(f"left out {(~member).sum():,} subjects who were given no arm"))
    return subjects[member]


def _usual_reason(subjects: pd.DataFrame, impute: Labels | bool) -> Label | None:
    """Return the first of the usual columns that holds the reasons named, or else the first that is there."""
    present = [name for name in REASON_COLUMNS if name in subjects and subjects[name].notna().any()]
    wanted = set() if impute is None or isinstance(impute, bool) else set(map(loose, as_list(impute)))
    holding = [name for name in present if wanted <= set(map(loose, subjects[name].dropna()))]
    return next(iter(holding or present), None)
