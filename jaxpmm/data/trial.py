"""The trial and its readers. `long`, `wide` and `adam` do the checking."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypedDict, Unpack

from ..core.aliases import Label
from ..errors import MANY, KeywordError, SpecificationError, check_choice, check_flag, show, show_all
from .adam.outcomes import extract, outcome_kind, timing_columns
from .event_table import EventSource, is_table
from .filling import Fill, filled
from .grid import CHANGES, CheckedData
from .labels import as_list, loose
from .layouts.baseline_rows import baseline_visit, warn_if_baseline, without_visit
from .layouts.identifiers import Subject, events_identified, identified
from .layouts.long import LongTable, Times, Visit
from .layouts.subsets import events_without, notes_of, rows_where, with_baseline
from .layouts.wide import stack, subjects_where
from .logarithms import logged
from .plausibility import warn_of_missing_codes, warn_of_odd_arms
from .read import Source
from .roles import Roles, find_roles
from .scales import with_scores
from .selection import Where


class LongOptions(TypedDict, Generic[Visit], total=False):
    """The options that `from_wide` passes on to `from_long`."""

    baseline: Label | None
    events: EventSource | None
    reason: Label | None
    times: Times[Visit] | None
    outcome_is: str | None
    levels: Sequence[Label] | None
    drop_missing_baseline: bool
    day: Label | None
    start: Label | None
    better: str | None
    log: bool
    fill: Fill | None


def _is_asked_for(visit: Label, count: int, visits: Sequence[Label] | None, times: Times[Visit] | None) -> bool:
    """Say whether `visits` lists a visit, or `times` has a time for every one of the `count` in the data."""
    if visits is not None:
        return loose(visit) in [loose(label) for label in as_list(visits)]
    return times is not None and not isinstance(times, str) and len(as_list(times)) == count


@dataclass(frozen=True, eq=False, repr=False)
class Trial(CheckedData):
    """A longitudinal trial. Build one with `from_long`, `from_wide` or `from_adam`, which check the data.

    Args:
        roles: The names of the subject, visit, arm, outcome, baseline and reason columns.
        subjects: The subjects' labels, sorted.
        visits: The visits' labels, in time order.
        arms: The arms' labels, with the reference first.
        arm: Each subject's position in `arms`.
        y: The outcomes, subjects by visits, NaN where missing.
        baseline: Each subject's baseline, if the trial has one.
        events: Each subject's intercurrent event.
        times: Each visit's planned time, if known.
        outcome_is: "score", "change", "percent change", or None if it was not said.
        table: The rows as given.
        row: Each subject and visit's row of `table`, or -1.
        levels: The categories of a categorical outcome, whose codes are in `y`.
        notes: What was done to the data, which every result repeats.
        handling: What an estimand did to the outcomes, in the trial of draws or imputations. None as it was read.
        better: Whether a "lower" or a "higher" outcome is the better, or None if it was not said.
        log: Whether `y`, `baseline` and their columns of `table` hold natural logarithms.
        labels: What a plan's report calls the arms and visits, or None for the data's own labels.
    """

    @classmethod
    def from_long(
        cls,
        data: Source,
        *,
        subject: Subject,
        visit: Label,
        arm: Label,
        outcome: Label,
        reference: Label,
        baseline: Label | None = None,
        events: EventSource | None = None,
        reason: Label | None = None,
        visits: Sequence[Label] | None = None,
        times: Times[Visit] | None = None,
        outcome_is: str | None = None,
        levels: Sequence[Label] | None = None,
        where: Where | None = None,
        drop_missing_baseline: bool = False,
        day: Label | None = None,
        start: Label | None = None,
        better: str | None = None,
        log: bool = False,
        fill: Fill | None = None,
    ) -> "Trial":
        """Return a trial from a row per subject and visit. A missed visit may have no row.

        Args:
            data: A pandas or Polars DataFrame, or a file that `read_table` reads.
            subject: The column that identifies the subject, or a list of those that do so together, such as the
                centre and the number within it.
            visit: The column of visits after baseline.
            arm: The column of arms, as randomised.
            outcome: The column of outcomes, empty where missing.
            reference: The arm that the others are compared with.
            baseline: The column of baseline values.
            events: A table with a row for each intercurrent event: its subject; the first visit that it affects, or its
                day or date; and optionally reason, strategy and reference. Or a dict from reason to the column of
                `data` that has its day or date. With neither, the event is drop-out.
            reason: The column of each subject's reason for the event.
            visits: The visits in time order, where their labels do not show it.
            times: The visits' planned times: a list, a dict by visit or a column. The default is their labels' numbers.
            outcome_is: Whether the outcome is the "score" itself, or its "change" or "percent change" from baseline.
            levels: The categories, in order, of a categorical outcome.
            where: The rows to keep, as a dict from a column to a value or a list of values.
            drop_missing_baseline: Whether to leave out the subjects who have no baseline.
            day: The column of each visit's study day or date, which places events that are given by day or date.
            start: The column of each subject's date of study day 1, where dates must be compared with study days.
            better: Whether a "lower" or a "higher" outcome is the better.
            log: Whether to analyse the natural logarithms of the outcome, which must be the score, and the baseline.
            fill: The baseline covariates to fill where missing, from all arms together: a list of columns, or a dict
                from column to "mean", "median", "mode" or "Missing". The default is the mean, or the mode of labels.

        Returns:
            The checked trial, whose `notes` say what was left out.

        Example:
            >>> data = pmm.example_trial().table
            >>> trial = pmm.Trial.from_long(
            ...     data, subject="subject", visit="week", arm="arm", outcome="change", reference="Placebo"
            ... )
            >>> trial.arms, trial.y.shape
            (['Placebo', 'Active'], (200, 4))
        """
        check_flag("drop_missing_baseline", drop_missing_baseline)
        check_flag("log", log)
        if better is not None:
            check_choice("better", better, ("lower", "higher"))
        if outcome_is is not None:
            check_choice("outcome_is", outcome_is, ("score", *CHANGES))
        if subject is None:
            raise SpecificationError("A row per subject and visit needs subject=, the column that identifies them.")
        if is_table(events):
            events = events_identified(events, subject)
        data, subject = identified(data, subject)
        chosen = rows_where(data, subject, where)
        named = Roles(subject=subject, visit=visit, arm=arm, outcome=outcome, baseline=baseline, reason=reason)
        roles = find_roles(chosen.table, named)
        table = with_scores(chosen.table, roles, levels)
        measured = with_baseline(table, roles.subject, roles.baseline if drop_missing_baseline else None)
        notes = [*dict.fromkeys([*chosen.notes, *notes_of(table)]), *measured.notes]
        table = measured.table
        if is_table(events) and (left_out := [*chosen.left_out, *measured.left_out]):
            listed = events_without(events, roles.subject, left_out)
            events = listed.table
            notes += listed.notes
        first = baseline_visit(table, roles)
        if first is not None and not _is_asked_for(first, table[roles.visit].nunique(), visits, times):
            count = (table[roles.visit] == first).sum()
            notes.append(f"left out {count:,} rows at visit {show(first)}, which is the baseline and not an outcome")
            table = without_visit(table, roles, first)

        long = LongTable(table, roles, visits)
        arms, subject_arm = long.arms(reference)
        row = long.rows()
        y, categories = long.outcomes(row, levels)
        if levels is None and categories is not None:
            notes.append(f"took the categories in the order {show_all(categories, MANY)}")
        trial_events = long.events(events, y, arms, day, start)
        trial = cls(
            roles=roles,
            subjects=long.subjects,
            visits=long.visits,
            arms=arms,
            arm=subject_arm,
            y=y,
            baseline=long.baseline(),
            events=trial_events,
            times=long.times(times),
            outcome_is=outcome_is,
            table=table,
            row=row,
            levels=categories,
            better=better,
            notes=(*notes, *long.notes_on_events(trial_events)),
        )
        trial._warn_of_doubts()
        if log:
            trial = logged(trial)
        return trial if fill is None else filled(trial, fill, dropped_baselines=drop_missing_baseline)

    def _warn_of_doubts(self) -> None:
        warn_of_odd_arms(self.roles.arm, self.arms, self.arm, self.y)
        if self.levels is None:
            warn_if_baseline(self.table, self.roles, self.visits)
            warn_of_missing_codes(self.roles.outcome, self.y)
        if self.baseline is not None:
            warn_of_missing_codes(self.roles.baseline, self.baseline)

    @classmethod
    def from_wide(
        cls,
        data: Source,
        *,
        outcomes: Sequence[Label] | Mapping[Visit, Label],
        arm: Label,
        reference: Label,
        subject: Subject = None,
        visits: Sequence[Label] | None = None,
        varying: Mapping[str, Sequence[Label]] | None = None,
        visit: str = "visit",
        outcome: str = "outcome",
        where: Where | None = None,
        **options: Unpack[LongOptions[Visit]],
    ) -> "Trial":
        """Return a trial from a row per subject.

        Args:
            data: A pandas or Polars DataFrame, or a file that `read_table` reads.
            outcomes: The outcome columns in time order, or a dict from visit to column.
            arm: The column of arms, as randomised.
            reference: The arm that the others are compared with.
            subject: The column that identifies the subject, or a list of them. Without one, the rows are numbered
                from 1.
            visits: The visits' labels. The default is the names of the outcome columns, or the keys of their dict.
            varying: A dict from the name of each time-varying covariate to its columns, one for each visit.
            visit: The name of the stacked visit column, for formulas and the events table.
            outcome: The name of the stacked outcome column.
            where: The rows to keep, as a dict from a column to a value or a list of values.
            **options: `baseline`, `events`, `reason`, `times`, `outcome_is`, `levels`, `drop_missing_baseline`,
                `day`, `start`, `better`, `log` and `fill`, as for `from_long`.

        Returns:
            The checked trial.

        Example:
            >>> data = pd.DataFrame({"arm": ["A", "B"], "y4": [1.5, 2.5], "y8": [2.0, None]})
            >>> trial = pmm.Trial.from_wide(data, outcomes={4: "y4", 8: "y8"}, arm="arm", reference="A")
            >>> trial.visits, trial.y.tolist()
            ([4, 8], [[1.5, 2.0], [2.5, nan]])
        """
        for name in options:
            known = inspect.signature(cls.from_long).parameters
            if name not in known:
                raise KeywordError.among("option", name, known)
        if isinstance(subject, list):
            if is_table(given := options.get("events")):
                options["events"] = events_identified(given, subject)
            data, subject = identified(data, subject)
        chosen = subjects_where(data, subject, where)
        notes = chosen.notes
        subject = "subject" if subject is None else subject
        events = options.get("events")
        if is_table(events) and chosen.left_out:
            listed = events_without(events, subject, chosen.left_out)
            options["events"] = listed.table
            notes += listed.notes
        stacked = stack(
            chosen.table,
            subject=subject,
            outcomes=outcomes,
            visits=visits,
            varying=varying or {},
            visit=visit,
            outcome=outcome,
            categorical=options.get("levels") is not None,
        )
        trial = cls.from_long(
            stacked.table,
            subject=stacked.subject,
            visit=visit,
            arm=arm,
            outcome=outcome,
            reference=reference,
            visits=stacked.visits,
            **options,
        )
        return replace(trial, notes=(*notes, *trial.notes))

    @classmethod
    def from_adam(
        cls,
        data: Source,
        *,
        reference: Label,
        param: Label | None = None,
        outcome: str = "CHG",
        adsl: Source | None = None,
        arm: Label | None = None,
        population: str | bool | None = None,
        analysis_flag: str | bool | None = None,
        reason: str | bool | None = None,
        visits: Sequence[Label] | None = None,
        keep_dtype: Sequence[str] = (),
        events: EventSource | None = None,
        times: Times[Visit] | None = None,
        levels: Sequence[Label] | None = None,
        where: Where | None = None,
        drop_missing_baseline: bool = False,
        day: Label | None = None,
        start: Label | None = None,
        better: str | None = None,
        log: bool = False,
        fill: Fill | None = None,
        outcome_is: str | None = None,
    ) -> "Trial":
        """Return a trial from one parameter of a CDISC ADaM BDS data set.

        Args:
            data: The BDS data set, as a DataFrame or a file.
            reference: The arm that the others are compared with.
            param: The PARAMCD, needed if the data set holds several.
            outcome: The outcome column, such as "CHG" or "AVAL".
            adsl: The subject-level data set, which adds covariates, reasons, and the subjects who have no rows.
            arm: The column of arms. The default is TRTP or TRT01P.
            population: The population flag. The default is ITTFL or FASFL, if there; False means none.
            analysis_flag: The flag of the rows to analyse. False means none. The default is ANL01FL, unless it marks
                one visit of each subject, such as their worst.
            reason: The column of reasons. The default is DCSREAS, DCTREAS or DCREASCD, if there; False means none.
            visits: The AVISITs to use, in time order. The default is the planned visits after baseline.
            keep_dtype: The DTYPEs that count as observed. Rows with any other are left out.
            events: A table of intercurrent events, or a dict from reason to ADSL's column of its dates, as for
                `from_long`. They are placed by ADY, or else ADT, unless `day` says otherwise.
            times: The visits' planned times, as for `from_long`.
            levels: The categories, in order, of a categorical outcome.
            where: What to keep, as a dict from a column to a value or a list of values. A column such as ATPT chooses
                among each subject's rows; one of ADSL, or one that never changes within a subject, chooses subjects.
            drop_missing_baseline: Whether to leave out the subjects who have no baseline.
            day: The column of each visit's study day or date, which places events that are given by day or date.
            start: The column of each subject's date of study day 1, where dates must be compared with study days.
            better: Whether a "lower" or a "higher" outcome is the better.
            log: Whether to analyse the natural logarithms of the outcome, which must be the score, and the baseline.
            fill: The baseline covariates to fill where missing, from all arms together: a list of columns, or a dict
                from column to "mean", "median", "mode" or "Missing". The default is the mean, or the mode of labels.
            outcome_is: "score", "change" or "percent change", for an outcome other than AVAL, CHG and PCHG. AVAL is
                the score unless this says otherwise, as it must for a parameter that is itself a change.

        Returns:
            The checked trial, whose `notes` say what was left out.

        Example:
            >>> bds = pd.DataFrame({"USUBJID": ["1", "2"], "TRTP": ["A", "B"], "CHG": [-1.5, -2.5]})
            >>> pmm.Trial.from_adam(bds.assign(PARAMCD="HAMD", AVISIT="Week 4"), reference="A").notes
            ('ADaM parameter HAMD', 'arm from TRTP')
        """
        extracted = extract(
            data,
            adsl=adsl,
            param=param,
            outcome=outcome,
            arm=arm,
            population=population,
            analysis_flag=analysis_flag,
            reason=reason,
            visits=visits,
            keep_dtype=keep_dtype,
            where=where,
        )
        notes = list(extracted.notes)
        if is_table(events) and extracted.left_out:
            listed = events_without(events, extracted.roles.subject, extracted.left_out)
            events = listed.table
            notes += listed.notes
        if events is not None and day is None:
            day, start = timing_columns(extracted.table, events, start)
        elif events is not None and str(day).upper() == "ADY":
            _, start = timing_columns(extracted.table, events, start)
        trial = cls.from_long(
            extracted.table,
            subject=extracted.roles.subject,
            visit=extracted.roles.visit,
            arm=extracted.roles.arm,
            outcome=extracted.roles.outcome,
            reference=reference,
            baseline=extracted.roles.baseline,
            events=events,
            reason=extracted.roles.reason,
            visits=extracted.visits,
            times=times,
            outcome_is=outcome_kind(extracted.roles.outcome, outcome_is),
            levels=levels,
            drop_missing_baseline=drop_missing_baseline,
            day=day,
            start=start,
            better=better,
            log=log,
            fill=fill,
        )
        return replace(trial, notes=(*notes, *trial.notes))
