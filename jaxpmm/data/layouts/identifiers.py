"""Subjects who are identified by several columns together, or by none."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...core.aliases import Label
from ...errors import DataError, SpecificationError, show, show_all
from ..columns import require_complete
from ..read import Source, find_column, matching_columns, read_table

Subject: TypeAlias = Label | list[Label]  # a column, or several that identify a subject together

SUBJECT_NAMES = ["u?subj.*", "patient.*", "pat(id|no)", "participant.*", "p?id"]  # from the likeliest
IDENTIFIER = re.compile(r"(u?subj(ect)?|pat(ient)?|participant)[ _.]?(id|no|num(ber)?)?|p?id", re.IGNORECASE)
SITE = re.compile(r".*(site|cent(er|re)|clinic(?!al)|hosp|inst|invest|invid|country|study|cohort).*", re.IGNORECASE)
PERIOD = re.compile(r".*(period|phase|seq|epoch|trt|treat|arm|dose|visit|week|month|day|time).*", re.IGNORECASE)
FEW_SUBJECTS = 0.25  # a site that differs within no more of them is a subject who moved, or a typing error


def identified(data: Source, subject: Subject) -> tuple[Source, Label]:
    """Return the data with one column that identifies the subject, and that column's name.

    Several columns are joined, as site 3 and id 12 are to "3-12" in the column "site_id". With none, each row is a
    subject, and they are numbered from 1.
    """
    if subject is None:
        return _numbered(read_table(data))
    if not isinstance(subject, list):
        return data, subject
    if len(subject) == 1:
        return data, subject[0]
    if not subject:
        raise SpecificationError("subject= is an empty list. Name the column that identifies the subject.")
    table = read_table(data)
    parts = table[[find_column(table, name) for name in subject]]
    for name in parts:
        require_complete(parts[name])
    labels = pd.Series(["-".join(map(_text, row)) for row in parts.itertuples(index=False)], table.index)
    if labels.nunique() < len(parts.drop_duplicates()):
        raise DataError(
            f"Joined by hyphens, {show_all(subject)} give two subjects one label. Add a column of your own."
        )
    joined = "_".join(map(str, subject))
    if joined in table:
        raise DataError(f"The data already have a column {show(joined)}. Give that as subject=, or rename it.")
    table[joined] = labels
    return table, joined


def events_identified(events: Source, subject: Subject) -> Source:
    """Return an events table with the same joined column as the trial. It may have that column already."""
    if not isinstance(subject, list):
        return events
    table = read_table(events)
    return table if matching_columns(table, "_".join(map(str, subject))) else identified(table, subject)[0]


def _text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def _numbered(table: pd.DataFrame) -> tuple[pd.DataFrame, Label]:
    """Number the rows, unless a column shows that they are not one for each subject."""
    for name in table.columns:
        if IDENTIFIER.fullmatch(str(name)) and table[name].dropna().duplicated().any():
            raise SpecificationError(
                f"Without subject= each row is a subject, and {show(name)} has the same value in several rows. Name "
                "the column that identifies the subject with subject=."
            )
    if not matching_columns(table, "subject"):
        table["subject"] = np.arange(1, len(table) + 1)
    return table, "subject"


def numbered_within(table: pd.DataFrame, subject: Label, arm: Label) -> Label | None:
    """Find the column, such as the centre, within which the subjects seem to be numbered.

    Many subjects have several values of it. It is named like a site, or it explains why they have several arms.
    """

    def has_one_arm(by: list[Label]) -> bool:
        return arm not in table or bool((table.groupby(by, observed=True)[arm].nunique() <= 1).all())

    names = [name for name in table.columns if name not in (subject, arm) and table[name].notna().all()]
    sites = [name for name in names if SITE.fullmatch(str(name))]
    if not has_one_arm([subject]):
        most = len(table) / table[subject].nunique() * 2  # values, since each holds a good share of the numbers
        sites += [name for name in names if not PERIOD.fullmatch(str(name)) and table[name].nunique() <= most]
    for name in sites:
        is_shared = table.groupby(subject, observed=True)[name].nunique() > 1
        if is_shared.mean() > FEW_SUBJECTS and has_one_arm([subject, name]):
            return name
    return None
