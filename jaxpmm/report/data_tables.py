"""The tables of what happened to the subjects and their outcomes."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..data.followup import FollowUp
from ..data.patterns import MISSING, OBSERVED
from ..data.trial import Trial
from ..errors import quiet
from ..imputation.estimand import unimputed
from ..imputation.listing import Listing
from ..plan.findings import Findings
from ..plan.step import DirectStep
from ..text.display import decimals_for
from ..text.labels import DisplayLabels
from ..text.phrases import sentence_case
from .blocks import Row, Statistic, Table
from .result_tables import arm_heads, population_line, sizes
from .rounding import count_text, fixed

NO_REASON = "No reason recorded"
PATTERNS_SHOWN = 40
MISSED = "\N{EN DASH}"
OF_THE_ARM = "Percentages are of the arm's N."


class Tally:
    """A table with a column for each arm, built a row at a time."""

    def __init__(self, study: Findings, name: str, context: str) -> None:
        self.trial: Trial = study.plan.trials[name]
        self.labels: DisplayLabels = study.plan.labels_of(name)
        self.name = name
        self.context = context
        self.rows: list[Row] = []
        self.statistics = list(sizes(self.trial, context=context, analysis=name))

    def heading(self, text: str) -> None:
        self.rows.append(Row(text))

    def count(
        self,
        stub: str,
        subjects: np.ndarray,
        variable: str,
        *,
        level: Label = None,
        visit: Label = None,
        indented: bool = True,
    ) -> None:
        """Add a row of n (%), from a mask of the subjects."""
        cells = []
        for arm in self.labels.arms:
            own = self.trial.arm == self.trial.arms.index(arm)
            count = int(subjects[own].sum())
            total = int(own.sum())
            cells.append([count_text(count, total)])
            statistic = self._statistic(arm, variable, level, visit)
            self.statistics.append(statistic._replace(name="n", label="n", value=count))
            self.statistics.append(statistic._replace(name="p", label="Proportion of the arm", value=count / total))
        self.rows.append(Row(stub, cells, indented))

    def amounts(self, variable: str, by_arm: pd.Series) -> None:
        decimals = decimals_for(by_arm.to_numpy(float)) if by_arm.dtype.kind == "f" else 0
        self.rows.append(Row(sentence_case(variable), [[fixed(by_arm[arm], decimals)] for arm in self.labels.arms]))
        self.statistics += [self._statistic(arm, variable)._replace(value=by_arm[arm]) for arm in self.labels.arms]

    def _statistic(self, arm: Label, variable: str, level: Label = None, visit: Label = None) -> Statistic:
        roles = self.trial.roles
        return Statistic(
            context=self.context,
            analysis=self.name,
            variable=variable,
            level=level,
            name="value",
            label=sentence_case(variable),
            value=np.nan,
            arm=(roles.arm, arm),
            visit=None if visit is None else (roles.visit, visit),
        )

    def table(self, title: str, footnotes: Sequence[str], stub: str = "n (%)") -> Table:
        return Table(
            title=title,
            subtitles=[population_line(self.labels)],
            head=[[stub], *arm_heads(self.trial, self.labels)],
            rows=self.rows,
            footnotes=footnotes,
            statistics=self.statistics,
        )


def _by_reason(tally: Tally, subject: np.ndarray, reason: np.ndarray, variable: str) -> None:
    """Add a row for each reason. `subject` and `reason` have an entry for each event."""
    everyone = np.arange(len(tally.trial.subjects))
    reasons = pd.Series(reason, dtype=object)
    for level in tally.trial.reasons:
        if (chosen := (reasons == level).to_numpy()).any():
            tally.count(sentence_case(str(level)), np.isin(everyone, subject[chosen]), variable, level=level)
    if (unknown := reasons.isna().to_numpy()).any():
        tally.count(NO_REASON, np.isin(everyone, subject[unknown]), variable, level=NO_REASON)


def events_table(study: Findings, name: str) -> Table:
    tally = Tally(study, name, "intercurrent events")
    trial = tally.trial
    events = trial.events
    has_visits = not isinstance(trial, FollowUp)
    stub = "Subjects with an intercurrent event" if has_visits else "Subjects who left early"
    tally.count(stub, trial.has_event, "any event", indented=False)
    notes = [OF_THE_ARM]
    if trial.has_event.any() and trial.reasons:
        tally.heading("Reason" if events.several is None else "Reason for the first event")
        _by_reason(tally, np.flatnonzero(trial.has_event), events.reason[trial.has_event], "reason")
    if trial.has_event.any() and events.several is not None:
        every = events.several.among(events.several.visit < len(trial.visits))
        tally.heading("Reason for any event")
        _by_reason(tally, every.subject, every.reason, "reason for any event")
        notes.append("Under any event, a subject counts once for each reason.")
    if has_visits and trial.has_event.any():
        tally.heading("First visit affected")
        for position, visit in enumerate(trial.visits):
            tally.count(tally.labels.visit(visit), events.visit == position, "first visit affected", visit=visit)
    if not has_visits:
        notes.append("These are the subjects whose remaining follow-up is imputed, in an analysis that imputes.")
    elif events.listed:
        notes.append("An event that affects no visit is not counted.")
    else:
        notes.append("The event is drop-out: the outcome is missing at a visit and at every later one.")
    return tally.table("Intercurrent events and their reasons", notes)


def patterns_table(study: Findings, name: str) -> Table:
    tally = Tally(study, name, "patterns")
    trial = tally.trial
    spelled = np.array(["".join(row) for row in np.where(np.isnan(trial.y), MISSING, OBSERVED)])
    commonest = pd.Series(spelled).value_counts().index[:PATTERNS_SHOWN]
    for heading, has_gap in (("Complete or monotone", False), ("With an intermittent gap", True)):
        patterns = sorted((one for one in commonest if (MISSING + OBSERVED in one) == has_gap), reverse=True)
        if patterns:
            tally.heading(heading)
        for pattern in patterns:
            tally.count(" ".join(pattern).replace(MISSING, MISSED), spelled == pattern, "pattern", level=pattern)
    if (rare := ~np.isin(spelled, commonest)).any():
        tally.count("All rarer patterns", rare, "pattern", level="other", indented=False)
    visits = ", ".join(tally.labels.visit(visit) for visit in trial.visits)
    key = f"{OBSERVED}, observed; {MISSED}, missing. The visits are, in order: {visits}."
    return tally.table(f"Missing-data patterns: {tally.labels.outcome}", [key, OF_THE_ARM], "Pattern, n (%)")


def outcomes_table(study: Findings, names: Sequence[str], listing: Listing) -> Table:
    tally = Tally(study, names[0], "outcomes")
    trial = listing.trial
    observed = ~np.isnan(trial.recorded)
    masks = {"observed": observed, "missing": ~observed}
    notes = [f"Analyses: {'; '.join(names)}."]
    if trial.set_aside.any():
        masks["set aside"] = trial.set_aside
        notes.append("Set aside: observed after an intercurrent event, and not analysed. These count as observed too.")
    else:
        notes.append("No observed outcome was set aside.")
    if trial.replaced.any():
        masks["replaced"] = trial.replaced
        notes.append("Replaced: given by a composite strategy, whether it was observed or missing.")
    masks["imputed"] = listing.imputed
    for position, visit in enumerate(trial.visits):
        tally.heading(tally.labels.visit(visit))
        for variable, mask in masks.items():
            tally.count(sentence_case(variable), mask[:, position], variable, visit=visit)
    title = f"Outcomes observed, set aside and imputed: {names[0]}{' and others' if len(names) > 1 else ''}"
    return tally.table(title, [f"Outcome: {tally.labels.outcome}.", *notes, OF_THE_ARM])


def follow_up_table(study: Findings, names: Sequence[str], trial: FollowUp) -> Table:
    tally = Tally(study, names[0], "follow-up")
    for variable, by_arm in trial.follow_up().set_index("arm").drop(columns="subjects").items():
        tally.amounts(str(variable), by_arm)
    notes = [f"Analyses: {'; '.join(names)}.", "Times are totals over the arm, in the data's units."]
    return tally.table(f"Follow-up: {tally.labels.outcome}", notes, stub="")


def _listings(study: Findings) -> Iterator[tuple[str, Listing]]:
    for step in study.plan.steps:
        trial = study.plan.trials[step.name]
        if not isinstance(step, DirectStep):
            yield step.name, study.imputations[step.name].decisions
            continue
        with quiet():  # the analysis has warned
            listing = step.analysis.account(trial)
        if listing is not None:
            yield step.name, listing
        elif isinstance(trial, FollowUp):
            yield step.name, unimputed(trial if getattr(step.analysis, "after_event", True) else trial.on_treatment())


def _accounting_tables(study: Findings) -> Iterator[Table]:
    """Tabulate what happened to the outcomes. Analyses that treat the same outcomes alike share a table."""
    groups: dict[tuple[Trial, str], dict[str, Listing]] = {}
    for name, listing in _listings(study):
        trial = listing.trial
        outcomes = np.stack([trial.set_aside, trial.replaced, listing.imputed]).tobytes().hex()
        alike = trial.follow_up().to_csv() if isinstance(trial, FollowUp) else outcomes
        groups.setdefault((study.plan.trials[name], alike), {})[name] = listing
    for group in groups.values():
        listing = next(iter(group.values()))
        if isinstance(listing.trial, FollowUp):
            yield follow_up_table(study, list(group), listing.trial)
        else:
            yield outcomes_table(study, list(group), listing)


def data_tables(study: Findings) -> list[Table]:
    first_users: dict[Trial, str] = {}
    for name, trial in study.plan.trials.items():
        first_users.setdefault(trial, name)
    events: list[Table] = []
    for name in first_users.values():
        table = events_table(study, name)
        if not any((table.head, table.rows) == (other.head, other.rows) for other in events):
            subtitles = [*table.subtitles, f"Data of: {name}"] if events else table.subtitles
            events.append(dataclasses.replace(table, subtitles=subtitles))
    patterns = [patterns_table(study, name) for trial, name in first_users.items() if not isinstance(trial, FollowUp)]
    return [*events, *patterns, *_accounting_tables(study)]
