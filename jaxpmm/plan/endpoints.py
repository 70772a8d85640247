"""A section's own data: another endpoint or another population, stated as changes to [data]."""

import re
from collections.abc import Mapping

from ..data.trial import Trial
from ..errors import SpecificationError, check_type, show, warn
from ..imputation.handlings import Composite, Estimand, StrategyLike
from .values import Table

OF_THE_OUTCOME = ("outcome_is", "better", "levels", "log")  # the keys of [data] that describe one outcome alone
# The keys of an analysis that have the outcome's units or direction.
WITH_UNITS = ("margin", "alternative", "delta", "at_most", "at_least", "of", "event", "change", "ratios")
METHOD_UNITS = ("bounds", "step")  # and those of a method
FORMULAS = ("model", "analysis_model", "adjust")


def changed_data(parent: Table, changes: object, is_other: bool = False) -> Table:
    """Return [data] with a section's changes. An empty text takes a key out.

    `is_other` says that the changes have been found to read another measurement, though they name the same column.
    """
    check_type("data", changes, Mapping, "a table of the keys of [data] that differ, as in { param = 'WEIGHT' }")
    assert isinstance(changes, Mapping)
    kept = dict(parent)
    if any(key in changes and changes[key] != parent.get(key) for key in ("outcome", "outcomes", "param")):
        if "baseline" in parent and "baseline" not in changes:
            raise SpecificationError(
                f"Another outcome needs its own baseline, in place of {show(parent['baseline'])}. Give it in data, or "
                "baseline = '' for none."
            )
        is_other = True
    if is_other:
        kept = {key: value for key, value in parent.items() if key not in OF_THE_OUTCOME}
    return {key: value for key, value in {**kept, **changes}.items() if value != ""}


def warn_of_lost_keys(parent: Table, changes: Table) -> None:
    """Warn of the keys of [data] that a section loses, where only its values show that it has another outcome."""
    lost = [f"{key} = {parent[key]!r}" for key in OF_THE_OUTCOME if parent.get(key) and key not in changes]
    if lost:
        warn(
            f"This section's data hold other values than [data], so they are taken as another outcome, without "
            f"{' and '.join(lost)}. Give each key in the section's data, as '' if it does not apply."
        )


def not_for_another_outcome(keys: Table, parent: Trial, own: Trial) -> dict[str, str]:
    """Return those of an analysis's keys that do not pass to another outcome, and why."""
    withheld = dict.fromkeys(WITH_UNITS, "it is for another outcome")
    baseline = parent.roles.baseline
    if baseline is not None and baseline != own.roles.baseline:
        named = re.compile(rf"(?<!\w){re.escape(str(baseline))}(?!\w)")
        reason = "it names another outcome's baseline"
        withheld |= {key: reason for key in FORMULAS if named.search(str(keys.get(key, "")))}
    return withheld


def without_units(method: object) -> tuple[object, dict[str, object]]:
    """Split a plan's method into the rest, and its keys that are in the outcome's units."""
    if not isinstance(method, Mapping):
        return method, {}
    units = {key: method[key] for key in METHOD_UNITS if key in method}
    return {key: value for key, value in method.items() if key not in units}, units


def refuse_composite_values(strategy: StrategyLike) -> None:
    """Refuse to pass a composite's number or level to another outcome."""
    if isinstance(strategy, Estimand):
        refuse_composite_values(strategy.events)
        refuse_composite_values(strategy.others)
    elif isinstance(strategy, Mapping):
        for handling in strategy.values():
            refuse_composite_values(handling)
    elif isinstance(strategy, Composite) and strategy.value not in (None, "baseline", "worst"):
        raise SpecificationError(
            f"The composite value {strategy.value!r} is another outcome's. Give this section its own "
            "strategy.by_reason."
        )
