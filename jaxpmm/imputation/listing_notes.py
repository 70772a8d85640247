"""The listing in words: the handling of events, the assumptions about missing outcomes, and the counts."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ..core.aliases import Notes
from ..data.events import ESTIMAND_FRAMEWORK
from ..data.followup import FollowUp
from ..data.trial import Trial
from ..data.wording import arm_name
from ..errors import show
from ..names import is_built_in
from ..results.ratios import SCALE_NOTE
from ..results.result import versions
from ..runtime.placement import Placement
from ..text.notes import Note, combined, short_only
from ..text.phrases import counted, joined, sentence, series
from .handlings import Composite, EventRule, Hypothetical, imputed_under
from .listing import NO_EVENT, UNSTATED, Listing
from .reconciling import describe_idle, describe_later_strategies
from .strategies import MAR, Causal, Strategy

AT_RANDOM = "missing at random (MAR)"
UNIMPUTED = Note("MAR", f"Nothing was imputed; the analysis is valid if the unobserved data are {AT_RANDOM}.")
COMPOSITE_VALUES: dict[object, Note] = {
    None: Note("a non-responder's, with the worst rank", "the subject counted as a treatment failure"),
    "baseline": Note("at its baseline", "the outcome was set to no change from baseline"),
    "worst": Note(
        "the worst that anyone had at the visit", "the outcome was set to the worst that any subject had at the visit"
    ),
}


def count_of_subjects(count: int) -> str:
    return "1 subject" if count == 1 else f"{count} subjects"


def _composite_value(handling: Composite) -> Note:
    return COMPOSITE_VALUES.get(handling.value, Note(show(handling.value), f"the outcome was set to {handling.value}"))


def _sets_aside(trial: Trial, handling: Strategy | EventRule) -> bool:
    return isinstance(handling, Hypothetical) or (trial.handling is not None and not trial.handling.after_event)


def _handling_words(trial: Trial, handling: Strategy | EventRule) -> str:
    if isinstance(handling, Composite):
        return f"composite (from the event on, the outcome is {_composite_value(handling)})"
    strategy = imputed_under(handling) or MAR()
    assumption = "" if isinstance(strategy, MAR) else f"; missing ones follow {strategy.name}"
    if isinstance(trial, FollowUp):
        kept = "follow-up after the event is analysed, and " if trial.events.listed else ""
        return f"{kept}the rest of the planned follow-up is imputed under {strategy.name}"
    if _sets_aside(trial, handling):
        return f"hypothetical (outcomes from the event on are set aside{assumption})"
    if not trial.events.listed:
        return f"no outcome is observed from it on{assumption}"
    return f"treatment policy (outcomes observed after the event are analysed{assumption})"


def describe_estimand(listing: Listing) -> Note:
    """Describe the variable, the treatments, the population and the handling of each kind of event."""
    trial = listing.trial
    words = [_handling_words(trial, handling) for handling in listing.handlings]
    if listing.by_reason:
        words[UNSTATED] += ", under MAR since no handling is given"
    names_reasons = listing.by_reason or trial.events.listed
    unnamed = "an event" if trial.events.listed else "drop-out"
    subjects: dict[tuple[str, str], set[int]] = {}
    for subject, reason, number in zip(listing.events.subject, listing.events.reason, listing.handling_of):
        kind = str(reason) if names_reasons and reason is not None else unnamed
        subjects.setdefault((kind, words[number]), set()).add(subject)

    variable = f"{trial.kind} ({trial.roles.outcome})" if isinstance(trial, FollowUp) else trial.roles.outcome
    parts = [f"{variable} in each arm against {trial.reference}, in {len(trial.subjects)} subjects"]
    for (kind, handling), members in sorted(subjects.items()):
        parts.append(f"{kind} ({count_of_subjects(len(members))}): {handling}")
    if trial.events.several is not None and listing.handled_by(EventRule).any():
        own = f"{', then '.join(map(str, listing.order))} prevails, and among the rest " if listing.order else ""
        parts.append(f"where events overlap, {own}composite comes first, then hypothetical, then treatment policy")
    prose = trial.describe_leaving() if isinstance(trial, FollowUp) else _events_prose(listing)
    return combined(prose, short="; ".join(parts))


def _events_prose(listing: Listing) -> Note:
    trial = listing.trial
    events = listing.events
    if not len(events.subject):
        return Note(prose="No subject had an intercurrent event.")
    if not trial.events.listed and not listing.handled_by(EventRule).any():
        leavers = counted(len(events.subject))
        return Note(prose=f"The intercurrent event was drop-out ({leavers}), after which no outcome was observed.")

    members: dict[tuple[int, str], list[int]] = {}
    for event, (number, reason) in enumerate(zip(listing.handling_of, events.reason)):
        members.setdefault((number, "events with no recorded reason" if reason is None else str(reason)), []).append(
            event
        )
    observed_later = np.logical_or.accumulate(trial.observed[:, ::-1], axis=1)[:, ::-1][events.subject, events.visit]
    groups: dict[str, list[str]] = {}
    for (number, kind), own in members.items():
        handling = _handling_prose(trial, listing.handlings[number], observed_later[own].any())
        groups.setdefault(handling, []).append(f"{kind} ({counted(len(set(events.subject[own])))})")

    sentences = ["Intercurrent events were handled as follows."]
    sentences += [
        f"For {series(sorted(kinds))}, {handling}." for handling, kinds in sorted(groups.items(), reverse=True)
    ]
    if trial.events.several is not None and listing.handled_by(EventRule).any() and len(groups) > 1:
        own_order = ", then ".join(map(str, listing.order))
        first = f"precedence went to {own_order}; among the rest, " if own_order else ""
        usual = "a composite strategy took precedence over a hypothetical one, and that over treatment policy"
        sentences.append(sentence(f"where a subject had several events, {first}{usual}"))
    return combined(Note(prose=joined(*sentences)), ESTIMAND_FRAMEWORK)


def _handling_prose(trial: Trial, handling: Strategy | EventRule, is_observed_later: bool) -> str:
    if isinstance(handling, Composite):
        return f"a composite strategy was used: from the event on, {_composite_value(handling).prose}"
    if _sets_aside(trial, handling):
        return "a hypothetical strategy was used: outcomes from the event on were set aside and treated as missing"
    if not is_observed_later:
        return "no outcome from the event on was available for analysis, and those outcomes were treated as missing"
    return "a treatment policy strategy was used: outcomes observed after the event were analysed"


def _strategy_groups(listing: Listing, among: np.ndarray) -> list[tuple[Strategy, int, np.ndarray]]:
    """Split some subjects by their strategy and reference arm."""
    pairs = sorted(set(zip(listing.strategy_of[among].tolist(), listing.reference[among].tolist())))
    return [
        (listing.strategies[number], arm, among & (listing.strategy_of == number) & (listing.reference == arm))
        for number, arm in pairs
    ]


def describe_strategies(listing: Listing, by_arm: bool) -> Note:
    """Describe the strategies of the multivariate normal model. `by_arm` says whether the arms' covariances differ."""
    trial = listing.trial
    prose = _strategies_prose(listing, by_arm, definitions=None)
    counts: Counter[str] = Counter()
    for strategy, arm, members in _strategy_groups(listing, listing.followed != NO_EVENT):
        counts[_strategy_words(strategy, trial.arms[arm])] += int(members.sum())
    if not counts:
        events = "every event is composite" if trial.has_event.any() else "no subject has an intercurrent event"
        return combined(prose, short=f"{events}, so any missing outcome is MAR")

    event = "the events table gives the event" if trial.events.listed else "the event is drop-out"
    if trial.events.several is not None:
        event = (
            f"a subject follows the first of their events that is not MAR{', unless overruled' * bool(listing.order)}"
        )
    parts = [", ".join(f"{words} for {count_of_subjects(size)}" for words, size in counts.items())]
    parts += [event, "MAR for subjects with no event"]
    # The times can have been read from labels that are only codes.
    if trial.times is not None and any(map(_may_use_times, listing.strategies)):
        parts.append(f"the visits' times are taken as {', '.join(f'{time:g}' for time in trial.times)} (see times=)")
    return combined(prose, short="; ".join(parts))


def _may_use_times(strategy: Strategy) -> bool:
    return (isinstance(strategy, Causal) and strategy.k1 != 1) or not is_built_in(type(strategy))


def _strategy_words(strategy: Strategy, reference: object) -> str:
    """Name a strategy, and say what it takes from the reference arm."""
    if strategy.borrows_mean:
        return f"{strategy.name} (reference {show(reference)}, {strategy.covariance} covariance after the event)"
    if strategy.covariance != "own":
        return f"{strategy.name} (covariance of {show(reference)} after the event)"
    return strategy.name


def describe_follow_up(listing: Listing, definitions: Mapping[type[Strategy], str]) -> Note:
    """Describe the strategies for counts or times. `definitions` says what each means for that kind of trial."""
    trial = listing.trial
    counts: Counter[str] = Counter()
    for strategy, arm, members in _strategy_groups(listing, listing.imputed[:, 0]):
        reference = f" (reference {show(trial.arms[arm])})" if strategy.borrows_mean else ""
        counts[f"{strategy.name}{reference}"] += int(members.sum())
    parts = [f"{words} for {count_of_subjects(size)}" for words, size in sorted(counts.items())]
    short = f"{', '.join(parts)}, from leaving to the planned end" if parts else "nothing is imputed"
    return combined(_strategies_prose(listing, by_arm=False, definitions=definitions), short=short)


def _strategies_prose(listing: Listing, by_arm: bool, definitions: Mapping[type[Strategy], str] | None) -> Note:
    """Say what was imputed under each strategy. Only the subjects who had a value imputed under it are counted."""
    trial = listing.trial
    if not listing.imputed.any():
        return Note(prose="No outcome needed to be imputed.")
    affected = listing.under_strategy.sum(axis=1) > 0
    groups: dict[str, np.ndarray] = {}
    explained = []
    for strategy, arm, members in _strategy_groups(listing, affected):
        if type(strategy) is MAR and (strategy.covariance == "own" or not by_arm):
            continue
        note = strategy.describe(trial, arm_name(trial, arm), by_arm)
        groups[note.prose] = members | groups.get(note.prose, False)
        if definitions is not None:
            note = Note(definitions=[definitions[type(strategy)]])
        explained.append(Note(definitions=note.definitions, cites=note.cites))

    follows_up = isinstance(trial, FollowUp)
    if not groups:
        what = "The unobserved follow-up was" if follows_up else "Missing outcomes were"
        return Note(prose=f"{what} assumed to be {AT_RANDOM}.")
    is_uniform = [members.sum() for members in groups.values()] == [affected.sum()]
    parts = []
    for words, members in groups.items():
        reasons = sorted(map(str, set(listing.events.reason[listing.followed[members]]) - {None}))
        why = "" if is_uniform or not reasons else f" ({series(reasons, 'or')})"
        parts.append(f"under {words}, for {counted(int(members.sum()))}{why}")
    what = "The unobserved follow-up was" if follows_up else "Outcomes missing from the intercurrent event on were"
    sentences = [f"{what} imputed {'; and '.join(parts)}."]
    if trial.events.several is not None and len({strategy.name for strategy in listing.strategies[1:]}) > 1:
        unless = ", unless an event with precedence had come by then" if listing.order else ""
        sentences.append(f"A subject with several events followed the first whose assumption was not MAR{unless}.")
    described = listing.under_strategy & np.any(list(groups.values()), axis=0)[:, None]
    if (listing.imputed & ~described).any():
        others = "That of the other subjects was" if follows_up else "All other missing outcomes were"
        sentences.append(f"{others} assumed to be {AT_RANDOM}.")
    return combined(Note(prose=joined(*sentences)), *explained)


def describe_counts(listing: Listing, shifted: np.ndarray | None = None) -> str:
    """Count each arm's outcomes by what happened to them. `shifted` marks those that a delta moves."""
    trial = listing.trial
    by_arm = []
    for position, arm in enumerate(trial.arms):
        own = trial.arm == position
        observed = (~np.isnan(trial.recorded[own])).sum()
        imputed = listing.imputed[own].sum()
        moved = 0 if shifted is None else shifted[own].sum()
        if isinstance(trial, FollowUp):
            by_arm.append(f"{arm}: {observed} observed in full, {imputed} imputed after leaving, {moved} shifted")
            continue
        composite = f", {trial.replaced[own].sum()} replaced by a composite" if trial.replaced.any() else ""
        set_aside = trial.set_aside[own].sum()
        by_arm.append(
            f"{arm}: {observed} observed, {set_aside} set aside, {imputed} imputed, {moved} shifted{composite}"
        )
    return "; ".join(by_arm)


def record(
    listing: Listing, placement: Placement, seeds: tuple[int, int] | None = None, shifted: np.ndarray | None = None
) -> Notes:
    """Make the notes that end every result. `seeds` are those of the fit and of the imputation."""
    trial = listing.trial
    sizes = ", ".join(f"{arm}: {(trial.arm == a).sum()}" for a, arm in enumerate(trial.arms))
    data = f"{len(trial.subjects)} subjects ({sizes}); {trial.missing_words()}"
    run = [versions(), str(placement)]
    if seeds is not None:
        of_fit, of_imputation = seeds
        apart = f" for the fit and {of_imputation} for imputation" if of_fit != of_imputation else ""
        run.insert(0, f"seed {of_fit}{apart}")
    notes = {SCALE_NOTE: f"natural logarithm of {trial.roles.outcome}"} if trial.log else {}
    notes |= {
        "Outcomes": describe_counts(listing, shifted),
        "Data": "; ".join([data, *trial.notes]),
        "Run": "; ".join(run),
    }
    remarks = describe_later_strategies(listing) | describe_idle(listing)
    return remarks | {heading: short_only(text) for heading, text in notes.items()}
