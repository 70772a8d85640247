"""What a section takes from [primary], or from its endpoint. No unit or direction passes to another scale."""

from collections.abc import Callable, Container
from typing import NamedTuple

from .. import names
from ..core.aliases import Notes
from ..data.trial import Trial
from ..errors import quiet, warn
from ..imputation.handlings import has_rules, restated
from ..inference.base import AnyAnalysis
from ..results.terms import OUTCOME
from . import endpoints, measurement, values
from .sections import IMPUTING_KEYS, primary_strategy, section_strategy
from .showing import SHOWING_KEYS
from .step import DirectStep, Step, TippingStep
from .values import Settled, Table

THRESHOLDS = ("at_most", "at_least")
SCALED = (
    "margin",
    "alternative",
    "level",
    "delta",
    "ratios",
)  # whether these pass depends on what the section measures
NOT_ITS_OWN = "this analysis does not take it"
NOT_INHERITED = "this analysis takes it only from its own section"

# The keys whose loss changes what is estimated or tested, and the value at which each changes nothing.
# The others, such as a seed or a strategy in a section that does not impute, are only noted.
WEIGHTY: dict[str, object] = {
    "margin": 0,
    "alternative": "two-sided",
    "level": 0.95,
    "delta": [],
    "after_event": True,
    "contrasts": None,
    "visit": None,
    "adjust": None,
    "by": None,
}


# The loss of these matters only to an analysis that has the key too, and would take its default.
WEIGHTY_IF_OWN: dict[str, object] = {"weights": "subjects", "of": "outcome", "event": None}

NEVER_PASSED = ("name", "data", "endpoint")


class Parent(NamedTuple):
    """[primary] or an [[endpoint]], as the sections that follow it see it."""

    name: str  # as a message gives it
    keys: Table  # its own, and those that it took
    step: Step
    data: Table  # the keys of [data], with its changes
    trial: Trial


class InheritedStep(NamedTuple):
    step: Step
    notes: Notes
    keys: Table  # its own, and those that it took


def _scales(analysis: AnyAnalysis) -> set[str]:
    return {term.scale for term in analysis.reported.values() if not term.per_arm}


def _event(analysis: AnyAnalysis) -> tuple[object, ...]:
    """Return what decides whether a higher risk or odds is the better."""
    return names.name_of(type(analysis)), getattr(analysis, "at_most", None) is None, getattr(analysis, "event", None)


def _other_measure(own: AnyAnalysis, primary: AnyAnalysis) -> str | None:
    """Return why the primary analysis's margin and direction would mean something else here, if they would."""
    if not _scales(own) <= _scales(primary):
        theirs = " and ".join(sorted(_scales(primary)))
        return f"it is for the {theirs} scale, not the {' and '.join(sorted(_scales(own)))} scale"
    if _scales(own) != {OUTCOME} and _event(own) != _event(primary):
        return "it is for another event"
    return None


def _other_threshold(section: Table, primary: Table) -> dict[str, str]:
    if any(key in section for key in THRESHOLDS):
        return dict.fromkeys(THRESHOLDS, "the section has its own threshold")
    if "of" in section and section["of"] != primary.get("of", "outcome"):
        return dict.fromkeys(THRESHOLDS, "it is a threshold of another measure")
    return {}


def _other_scale(draft: Step, parent: Parent, section: Table, primary: Table, trial: Trial) -> dict[str, str]:
    """Return the keys of SCALED that do not pass, and why."""
    first = parent.step
    withheld = {}
    alternative = primary.get("alternative", "two-sided")
    reason = _other_measure(draft.analysis, first.analysis)
    if reason is not None:
        withheld = dict.fromkeys(("margin", "alternative", "ratios"), reason)
        alternative = "two-sided"
    if first.analysis.hypothesis.sides == 1 and section.get("alternative", alternative) == "two-sided":
        withheld["level"] = "it is for a one-sided test"
    if not isinstance(draft, DirectStep) and not isinstance(first, DirectStep):
        own_outcome = draft.imputing.method.outcome(trial)
        if type(own_outcome) is not type(first.imputing.method.outcome(parent.trial)):
            withheld["delta"] = "a shift is in the outcome's units for a continuous imputation, and else in log odds"
    return withheld


def _without(table: Table, keys: Container[str]) -> Table:
    return {key: value for key, value in table.items() if key not in keys}


def _matters(key: str, reason: str, section: Table, primary: Table, options: Container[str]) -> bool:
    if key in endpoints.FORMULAS and reason != NOT_ITS_OWN:
        return True
    if key in WEIGHTY_IF_OWN:
        return key in options and primary[key] != WEIGHTY_IF_OWN[key]
    if key == "adjust" and ("model" in section or "model" in primary):  # a model names its own covariates
        return False
    return key in WEIGHTY and primary[key] != WEIGHTY[key]


def _refuse_inherited_composites(section: Table, primary: Table, trial: Trial) -> None:
    """Refuse the parent's composite values, unless the section's own strategy stands by itself."""
    inherited = primary_strategy(primary)
    if "strategy" in section:
        own = values.strategy(section["strategy"])
        if restated(trial, inherited, own) is own:
            return
    if "estimand" not in section:
        endpoints.refuse_composite_values(inherited)


def inherit(
    read: Callable[[Table], Step], section: Table, parent: Parent, data: Table, trial: Trial, is_other: bool
) -> InheritedStep:
    """Return a section's step, and a note of what it took.

    `read` makes the step from the keys that the parent passes on. `is_other` says that it has another measurement.
    """
    primary = _without(parent.keys, NEVER_PASSED)
    withheld = _other_threshold(section, primary)
    method_units: dict[str, object] = {}
    if is_other:
        withheld |= endpoints.not_for_another_outcome(primary, parent.trial, trial)
        if measurement.differs(data, parent.data, (*measurement.FILE_KEYS, "time")):
            withheld["tau"] = "it is in the unit of other times"
        _refuse_inherited_composites(section, primary, trial)
        if "method" in primary and "method" not in section:
            method, method_units = endpoints.without_units(primary["method"])
            primary = {**primary, "method": method}
    with quiet():
        draft = read(_without(primary, [*withheld, *SCALED]))
        withheld |= _other_scale(draft, parent, section, _without(primary, withheld), trial)
    offered = _without(primary, withheld)
    step = read(offered)

    accepted = ["analysis", *step.analysis.inherited(offered, section)]
    if not isinstance(step, TippingStep):
        accepted += SHOWING_KEYS
    if not isinstance(step, DirectStep):
        accepted += [*IMPUTING_KEYS, "estimand"]
    elif has_rules(restated(trial, primary_strategy(primary), "MAR")):
        if "estimand" in step.analysis.option_names():
            accepted += [] if "estimand" in section else ["strategy"]
        else:
            warn(
                f"This analysis cannot set outcomes aside or replace them as {parent.name} does, so its estimand "
                "differs."
            )
    unsaid = [key for key in primary if key not in section]
    taken = [key for key in unsaid if key in offered and key in accepted]
    options = step.analysis.option_names()
    left = {
        key: withheld.get(key, NOT_INHERITED if key in options and key in WEIGHTY_IF_OWN else NOT_ITS_OWN)
        for key in unsaid
        if key not in taken
    }
    if method_units and "method" in taken:
        given = " and ".join(f"{key} = {value!r}" for key, value in method_units.items())
        warn(
            f"The method's {given} in {parent.name} does not apply here: it is for another outcome. Give this section "
            "its own method."
        )
    for key, reason in left.items():
        if _matters(key, reason, section, primary, options):
            can_be_given = key in withheld or key in options
            advice = f"Give this section its own {key}." if can_be_given else "Allow for that when you compare the two."
            warn(f"{key} = {primary[key]!r} in {parent.name} does not apply here: {reason}. {advice}")
    keys = {key: primary[key] for key in taken} | dict(section)
    if "strategy" in section:  # one plain strategy keeps the parent's handlings
        keys["strategy"] = Settled(section_strategy(section, offered, trial))
    return InheritedStep(step=step, notes=_note(taken, left, parent.name), keys=keys)


def _note(taken: list[str], left: dict[str, str], parent: str) -> Notes:
    parts = [f"takes {', '.join(taken) or 'nothing'} from {parent}"]
    for reason in dict.fromkeys(left.values()):
        keys = ", ".join(key for key in left if left[key] == reason)
        parts.append(f"not {keys} ({reason})")
    return {"Plan": "; ".join(parts)}
