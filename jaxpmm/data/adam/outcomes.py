"""From CDISC ADaM data sets to a long table: the outcomes of one parameter, joined to the subjects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.aliases import Label
from ...errors import DataError, SpecificationError, check_choice, show_all, warn
from ..columns import numeric
from ..days import holds_dates, read_dates, study_days
from ..event_table import EventSource, is_table
from ..layouts.subsets import notes_of, stand_ins, varies_within_subjects
from ..read import Source, find_column, matching_columns, read_table
from ..roles import Roles
from ..selection import SelectionNote, Where, check_where, describe, matching_cells
from .bds import Dataset, read_adam
from .population import members, randomised, subjects_of, warn_if_arms_differ

# The columns that are looked for when none is named, in order of preference.
POPULATION_FLAGS = ("ITTFL", "FASFL")
ANALYSIS_FLAGS = ("ANL01FL",)
START_COLUMNS = ("TRTSDT", "TR01SDT", "RANDDT")
ARM_COLUMNS = ("TRTP", "TRT01P")
REASON_COLUMNS = ("DCSREAS", "DCTREAS", "DCREASCD")

OUTCOME_IS: dict[Label, str] = {"AVAL": "score", "CHG": "change", "PCHG": "percent change"}


class Extract(NamedTuple):
    """The long table, what `Trial.from_long` must know of it, and who and what was left out."""

    table: pd.DataFrame
    roles: Roles
    visits: list[Label] | None
    left_out: list[Label]
    notes: tuple[str, ...]


def extract(
    data: Source,
    *,
    adsl: Source | None,
    param: Label | None,
    outcome: str,
    arm: Label | None,
    population: str | bool | None,
    analysis_flag: str | bool | None,
    reason: str | bool | None,
    visits: Sequence[Label] | None,
    keep_dtype: Sequence[str],
    where: Where | None,
) -> Extract:
    """Return the observed outcomes of one parameter at the planned visits. See `Trial.from_adam`."""
    if where is not None:
        check_where(where)
    bds = Dataset(data, param, where or {})
    outcome_column = _outcome_column(bds.rows, outcome)
    everyone, on_subjects = _keep_rows_where(bds, where or {}, adsl, outcome_column)
    row_columns = bds.rows.columns.difference(everyone.columns)
    all_columns = pd.DataFrame(columns=[*everyone.columns, *row_columns])
    arm_columns = _chosen(all_columns, arm, ARM_COLUMNS)
    reason_columns = _chosen(all_columns, reason, REASON_COLUMNS)
    if not arm_columns:
        raise DataError("There is no planned treatment, TRTP or TRT01P. Give adsl=, or name the column with arm=.")

    subjects = _keep_subjects_where(bds, everyone, on_subjects)
    if flags := _chosen(all_columns, population, POPULATION_FLAGS):
        member = members(subjects, bds.rows, flags)
        bds.notes.append(
            SelectionNote.of(f"population {flags[0]}, which leaves out {(~member).sum():,} subjects", flag=flags[0])
        )
        subjects = subjects[member]
    elif population is None:
        member = randomised(subjects, bds.rows, arm_columns[0])
        if not member.all():
            bds.notes.append(SelectionNote.of(f"left out {(~member).sum():,} subjects who were given no arm"))
        subjects = subjects[member]
    if arm is None:
        warn_if_arms_differ(subjects)
    bds.rows = bds.rows[bds.rows["USUBJID"].isin(subjects.index)]

    flags = _chosen(bds.rows, analysis_flag, ANALYSIS_FLAGS)
    if flags and analysis_flag is None and bds.marks_one_visit(flags[0]):
        bds.pass_over(flags.pop())
    bds.keep_observed(keep_dtype)
    order = bds.keep_planned(visits, outcome_column)
    for flag in flags:
        bds.keep_flagged(flag, outcome_column)
    bds.require_outcomes(outcome_column)

    order = order or bds.visit_order()
    table = _joined(bds, subjects)
    roles = Roles(
        subject="USUBJID",
        visit="AVISIT",
        arm=arm_columns[0],
        outcome=outcome_column,
        baseline="BASE" if "BASE" in table and table["BASE"].notna().any() else None,
        reason=reason_columns[0] if reason_columns else None,
    )
    if "BASE" in table and roles.baseline is None:
        bds.notes.append("no baseline, because BASE is empty")
    origins = f"arm from {roles.arm}"
    if roles.reason is not None:
        origins += f", reasons from {roles.reason}"
    return Extract(
        table=table,
        roles=roles,
        visits=order,
        left_out=everyone.index.difference(subjects.index).tolist(),
        notes=(*bds.notes, origins),
    )


def outcome_kind(column: Label, given: str | None) -> str | None:
    """Return the trial's `outcome_is`. ADaM defines CHG and PCHG, and the user may say what any other column is."""
    usual = OUTCOME_IS.get(column)
    if given is None:
        return usual
    check_choice("outcome_is", given, OUTCOME_IS.values())
    if usual in (None, "score"):
        return given
    if given not in (usual, "change"):  # a percent change is a kind of change
        raise SpecificationError(
            f"In ADaM, {column} is the {usual} from baseline, and outcome_is says {given!r}. Leave outcome_is out, or "
            "choose another column with outcome=."
        )
    return usual


def timing_columns(table: pd.DataFrame, events: EventSource, start: Label | None) -> tuple[Label | None, Label | None]:
    """Return the columns of the visits' days and of day 1's date. Events that all name their visit need neither."""
    if is_table(events):
        listed = read_table(events)
        if "AVISIT" in map(str.upper, map(str, listed)) and listed[find_column(listed, "AVISIT")].notna().all():
            return None, None
    if "ADY" not in table:
        starts = [name for name in START_COLUMNS if name in table]
        return ("ADT", start or next(iter(starts), None)) if "ADT" in table else (None, start)
    if start is None and "ADT" in table and holds_dates(table["ADT"]):
        # ADY counts from one of these, and the data show which.
        for name in (name for name in START_COLUMNS if name in table and holds_dates(table[name])):
            elapsed = read_dates(table["ADT"]).day - read_dates(table[name]).day
            difference = study_days(elapsed) - numeric(table["ADY"])
            if not np.nan_to_num(difference).any():
                return "ADY", name
    return "ADY", start


def _chosen(table: pd.DataFrame, given: Label | None, usual: tuple[str, ...]) -> list[Label]:
    """Return the column named, none for False, or the usual ones that are there."""
    if given is None:
        return [name for name in usual if name in table]
    if given is False:
        return []
    return [find_column(table, given)]


def _outcome_column(rows: pd.DataFrame, outcome: str) -> Label:
    if outcome == "CHG" and "CHG" not in rows and "AVAL" in rows:
        raise DataError("The data have no column 'CHG', the change from baseline. Give outcome='AVAL' for the value.")
    return find_column(rows, outcome)


def _keep_rows_where(bds: Dataset, where: Where, adsl: Source | None, outcome: Label) -> tuple[pd.DataFrame, Where]:
    """Apply the conditions that choose among a subject's rows. Give all the subjects, and the conditions on them.

    A subject who loses every row stays in the trial, as one with no outcome.
    """
    subject_table = None if adsl is None else read_adam(adsl, "ADSL")
    before = bds.rows
    on_subjects = {}
    for name, wanted in where.items():
        in_adsl = subject_table is not None and matching_columns(subject_table, name)
        if not matching_columns(before, name) or (in_adsl and not _varies(before, name)):
            on_subjects[name] = wanted
            continue
        column = find_column(before, name)
        matches = pd.Series(matching_cells(before[column], wanted), before.index)
        if matches.all() or _varies(before, name):
            bds.drop(~matches[bds.rows.index], f"but those where {describe(column, wanted)}")
        else:
            on_subjects[name] = wanted
    lost = stand_ins(before, "USUBJID", before.index.isin(bds.rows.index))
    subjects = subjects_of(pd.concat([bds.rows, lost]) if len(lost) else bds.rows, subject_table, outcome)

    if subject_table is not None:
        bds.notes += [f"in ADSL, {note}" for note in notes_of(subject_table)]
    elif absent := bds.subjects_of_other_parameters:
        bds.notes.append(
            SelectionNote.of(f"left out {len(absent):,} subjects who have other parameters only; adsl= would add them")
        )
    return subjects, on_subjects


def _varies(rows: pd.DataFrame, name: Label) -> bool:
    return varies_within_subjects(rows, "USUBJID", find_column(rows, name))


def _keep_subjects_where(bds: Dataset, subjects: pd.DataFrame, where: Where) -> pd.DataFrame:
    table = subjects.reset_index()
    keep = pd.Series(True, subjects.index)
    for name, wanted in where.items():
        if not matching_columns(table, name):  # AVAL and its like, where each subject has one row
            column = find_column(bds.rows, name, "the data or their ADSL")
            matches = matching_cells(bds.rows[column], wanted)
            bds.drop(pd.Series(~matches, bds.rows.index), f"but those where {describe(column, wanted)}")
            continue
        column = find_column(table, name)
        matches = matching_cells(table[column], wanted)
        bds.notes.append(
            SelectionNote.of(
                f"kept the subjects whose {describe(column, wanted)}, leaving out {(keep & ~matches).sum():,}"
            )
        )
        unknown = keep & ~matches & table[column].isna().to_numpy() & ~subjects.index.isin(bds.rows["USUBJID"])
        if unknown.any() and column in bds.rows:
            warn(
                f"Subject {show_all(subjects.index[unknown])} has no rows and so no {column}, and where= leaves them "
                "out. A condition on a column of ADSL would judge them too."
            )
        keep &= matches
    return subjects[keep]


def _joined(bds: Dataset, subjects: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with their subjects' columns.

    A subject with no outcome gets one empty row, to stay in the trial.
    """
    attrs = bds.rows.attrs
    table = bds.rows.drop(columns=subjects.columns.difference(["AVISIT"]), errors="ignore")
    unseen = subjects.index.difference(table["USUBJID"])
    if len(unseen):
        bds.notes.append(f"kept {len(unseen):,} subjects who have no outcome")
        labels = [f"added for {subject}" for subject in unseen]
        added = pd.DataFrame({"USUBJID": unseen, "AVISIT": min(table["AVISIT"], key=str)}, index=labels)
        table = pd.concat([table, added])
    table = table.join(subjects.drop(columns="AVISIT", errors="ignore"), on="USUBJID")
    table.attrs = {**attrs, "notes": ()}  # the reader's notes are among those of `bds`
    return table
