"""What saved draws hold of their trial and their formulas. These names are a released format."""

import dataclasses
from collections.abc import Mapping

from .. import names
from ..data.events import EventList, Events, Handling
from ..data.followup import FollowUp
from ..data.labels import as_list
from ..data.roles import Roles
from ..data.trial import Trial
from ..files.archive import Section, fields_of
from ..files.values import check_savable
from ..models.formula.naming import columns_first, rival_column

TRIAL = ("subjects", "visits", "arms", "arm", "y", "baseline", "times", "outcome_is", "table", "row", "levels", "notes")
EVENTS = ("visit", "reason", "strategy", "reference", "listed")
# This is from version 2, as are "better", "log", "several" and "kind".
HANDLING = ("recorded", "after_event", "set_aside", "replaced", "values")


def store_trial(trial: Trial) -> dict[str, Section]:
    sections = {
        "roles": trial.roles._asdict(),
        "trial": fields_of(trial, [*TRIAL, "better", "log"]),
        "events": fields_of(trial.events, EVENTS),
    }
    if trial.events.several is not None:
        sections["several"] = trial.events.several._asdict()
    if trial.handling is not None:
        sections["handling"] = fields_of(trial.handling, HANDLING)
    if isinstance(trial, FollowUp):
        check_savable(type(trial))
        sections["kind"] = {"name": names.name_of(type(trial))}
        sections["trial"] = {**sections["trial"], **fields_of(trial, trial.own_fields())}
    return sections


def restore_trial(sections: Mapping[str, Section]) -> Trial:
    kind = names.find(FollowUp, sections["kind"]["name"], "kind of trial") if "kind" in sections else Trial
    trial = kind(
        roles=Roles(**sections["roles"]),
        events=Events(
            **sections["events"], several=EventList(**sections["several"]) if "several" in sections else None
        ),
        handling=Handling(**sections["handling"]) if "handling" in sections else None,
        **sections["trial"],
    )
    trial.y.flags.writeable = False
    return trial


# In a file without this section, a column called `visit`, `arm` or `baseline` came before the alias in a formula.
SECTION = "formulas"
FORMULAS = {"model": "mean", "method": "predictors"}  # the fields of the draws that can hold one, and where


def store_reading() -> dict[str, Section]:
    return {SECTION: {"aliases_first": True}}


def as_fitted(trial: Trial, sections: Mapping[str, Section]) -> Section:
    """Return the saved fields of the draws, with each formula spelt so that it means what it meant to the fit."""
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
    """Spell a saved formula so that it keeps its meaning. It is None if the formula reads the same either way."""
    if saved is None:
        return None
    if isinstance(saved, str):
        respelt = columns_first(trial, saved)
        return None if respelt == saved else respelt
    names = [str(name) for name in as_list(saved)]
    if all(rival_column(trial, name) is None for name in names):
        return None
    return " + ".join(f"`{name}`" for name in names)
