"""Saved draws keep the reading of their formula that they were fitted with.

In a file without the section SECTION, a column called `visit`, `arm` or `baseline` came before the alias.
"""

import dataclasses
from collections.abc import Mapping

from ..data.labels import as_list
from ..data.trial import Trial
from ..files.archive import Section
from ..models.formula.naming import columns_first, rival_column

SECTION = "formulas"
FORMULAS = {"model": "mean", "method": "predictors"}  # the fields of the draws that can hold one, and where


def store_reading() -> dict[str, Section]:
    return {SECTION: {"aliases_first": True}}


def as_fitted(trial: Trial, sections: Mapping[str, Section]) -> Section:
    """The saved fields of the draws, with each formula spelt so that it means what it meant to the fit."""
    fields = dict(sections["draws"])
    if SECTION in sections:
        return fields
    for field, option in FORMULAS.items():
        saved = getattr(fields[field], option, None)
        respelt = _respelt(trial, saved)
        if respelt is not None:
            fields[field] = dataclasses.replace(fields[field], **{option: respelt})
            remark = f"fitted as {respelt}, where a name in backticks is the column so called, and not the trial's own"
            fields["notes"] = {**fields["notes"], "Formula": remark}
    return fields


def _respelt(trial: Trial, saved: object) -> str | None:
    """None if the formula, or list of columns, reads the same either way."""
    if saved is None:
        return None
    if isinstance(saved, str):
        respelt = columns_first(trial, saved)
        return None if respelt == saved else respelt
    names = [str(name) for name in as_list(saved)]
    if all(rival_column(trial, name) is None for name in names):
        return None
    return " + ".join(f"`{name}`" for name in names)
