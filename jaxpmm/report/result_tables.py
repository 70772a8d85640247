"""The tables of estimates. They know an analysis only by its result's terms."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..data.trial import Trial
from ..data.wording import column_words, level_words
from ..plan.findings import Findings
from ..results.families import labels_of
from ..results.hypothesis import RELATIONS, Hypothesis
from ..results.result import Result
from ..results.terms import Term
from ..text.labels import DisplayLabels
from ..text.phrases import lowered, sentence_case
from .blocks import Row, Statistic, Table
from .footnotes import abbreviations, footnotes_of
from .rounding import PROBABILITY, TEST, Decimals, Rounding, as_shown, fixed, interval_words, measure_words, p_text

Record: TypeAlias = Mapping[Any, Any]  # a row of a result, whose columns its analysis chooses

# A column's name in R's broom and cardx, and its label. Any other column keeps its own name.
STATISTICS = {
    "estimate": ("estimate", "Estimate"),
    "se": ("std.error", "Standard error"),
    "df": ("df", "Degrees of freedom"),
    "lower": ("conf.low", "Lower confidence limit"),
    "upper": ("conf.high", "Upper confidence limit"),
    "statistic": ("statistic", "Test statistic"),
    "p": ("p.value", "p-value"),
    "p_adjusted": ("adj.p.value", "Adjusted p-value"),
    "lower_adjusted": ("adj.conf.low", "Lower simultaneous limit"),
    "upper_adjusted": ("adj.conf.high", "Upper simultaneous limit"),
    "fmi": ("fmi", "Fraction of missing information"),
    "mc_estimate": ("mc_estimate", "Monte Carlo error of the estimate"),
}
OF_A_TEST = ("statistic", "p", "mc_p")
JOINT_TESTS = {"interaction_p": "Interaction p-value", "overall_p": "Overall p-value"}  # repeated in a visit's rows
MC_DECIMALS = 2  # more than the estimate's


def has(record: Record, column: Label) -> bool:
    return not pd.isna(record.get(column))


def arm_heads(trial: Trial, labels: DisplayLabels) -> list[list[str]]:
    return [[text, f"(N = {(trial.arm == trial.arms.index(arm)).sum()})"] for arm, text in labels.arms.items()]


def population_line(labels: DisplayLabels) -> str:
    return f"Population: {labels.population}"


@dataclass(frozen=True, kw_only=True)
class ResultView:
    """One analysis, with what it takes to put its rows into words."""

    name: str
    result: Result
    trial: Trial
    labels: DisplayLabels
    hypothesis: Hypothesis
    by: Label  # the column of its subgroups, if it has any
    roundings: Mapping[str, Rounding]  # by term

    @classmethod
    def each(cls, study: Findings, decimals: Decimals) -> dict[str, "ResultView"]:
        analyses = {step.name: step.analysis for step in study.plan.steps}
        views = {}
        for name, result in study.results.items():
            labels = study.plan.labels_of(name)
            trial = study.plan.trials[name]
            errors = {term: rows["se"].to_numpy(float) for term, rows in result.table.groupby("term")}
            roundings = {
                term: decimals.of(labels, as_shown(result.term(term), trial), errors[term])
                for term in dict.fromkeys([*result.contrast_terms, *errors])
            }
            views[name] = cls(
                name=name,
                result=result,
                trial=trial,
                labels=labels,
                hypothesis=analyses[name].hypothesis,
                by=getattr(analyses[name], "by", None),
                roundings=roundings,
            )
        return views

    @functools.cached_property
    def other_labels(self) -> list[str]:
        """The columns that name a row, besides its term, arm and visit."""
        return [column for column in labels_of(self.result.table) if column not in ("term", "arm", "visit")]

    def term(self, record: Record) -> Term:
        return as_shown(self.result.term(record["term"]), self.trial)

    def visit(self, record: Record) -> list[str]:
        return [self.labels.visit(record["visit"])] if has(record, "visit") else []

    def group(self, record: Record) -> list[str]:
        return [self._level(column, record[column]) for column in self.other_labels if has(record, column)]

    def _level(self, column: str, value: Label) -> str:
        name = column_words(self.trial, self.by) if column == "subgroup" and self.by is not None else column
        if isinstance(value, bool):
            value = "yes" if value else "no"
        words = level_words(self.trial, name, value)
        return words if words != str(value) else f"{sentence_case(name)}: {value}"

    def comparison(self, record: Record) -> str:
        arm = record.get("arm")
        if arm not in self.labels.arms:
            return str(arm) if has(record, "arm") else "All arms"
        if self.term(record).per_arm:
            return self.labels.arm(arm)
        return f"{self.labels.arm(arm)} vs {self.labels.arm(self.trial.reference)}"

    def measure(self, record: Record) -> str:
        term = self.term(record)
        if term.scale == TEST:
            return term.words
        return f"{measure_words(term)} ({interval_words(self.hypothesis)})"

    def estimate(self, record: Record) -> str:
        rounded = self.roundings[record["term"]]
        if self.term(record).scale == TEST:
            return rounded(record["statistic"])
        return f"{rounded(record['estimate'])} {rounded.interval(record['lower'], record['upper'])}"

    def test_words(self, record: Record) -> str:
        """Say what a row's p-value tests, with the margin on the scale of the row's estimate."""
        hypothesis = self.hypothesis
        term = self.term(record)
        null = term.no_effect + hypothesis.margin
        value = f"{np.exp(null):.4g}" if term.ratio else f"{self.roundings[record['term']].factor * null:g}"
        value += "%" * (term.scale == PROBABILITY)
        sided = "two-sided" if hypothesis.sides == 2 else "one-sided"
        what = "the statistic" if term.scale == TEST else f"the {lowered(self.result.term(record['term']).words)}"
        if term.scale != self.result.term(record["term"]).scale:
            value += " on the log scale"
        return f"The test of {self.name} is {sided}, that {what} {RELATIONS[hypothesis.alternative]} {value}."

    def lines(self, record: Record) -> dict[str, str]:
        """Return what a table says of one row of the result, by the words in its stub."""
        term = self.term(record)
        rounded = self.roundings[record["term"]]
        if term.per_arm and not term.ratio:
            return {f"{measure_words(term)} (SE)": f"{rounded(record['estimate'])} ({rounded(record['se'])})"}
        lines = {self.measure(record): self.estimate(record)}
        if term.per_arm:
            return lines
        if not term.ratio and term.scale != TEST:
            lines["SE"] = rounded(record["se"])
        lines["p-value" if self.hypothesis.sides == 2 else "One-sided p-value"] = p_text(record["p"])
        if has(record, "p_adjusted"):
            lines["Adjusted p-value"] = p_text(record["p_adjusted"])
        if has(record, "lower_adjusted") and term.scale != TEST:
            limits = rounded.interval(record["lower_adjusted"], record["upper_adjusted"])
            lines[f"Simultaneous {interval_words(self.hypothesis)}"] = limits
        return lines

    def statistics(self, record: Record, *, context: str, analysis: str) -> Iterator[Statistic]:
        """Return every number in a row, but for the test of an arm's own value against zero."""
        roles = self.trial.roles
        naming = {"endpoint", "term", "arm", "visit", *self.other_labels}
        for column, value in record.items():
            if column in naming or not isinstance(value, int | float) or pd.isna(value):
                continue
            if self.term(record).per_arm and column in OF_A_TEST:
                continue
            name, label = STATISTICS.get(column, (column, column))
            yield Statistic(
                context=context,
                analysis=analysis,
                variable=roles.outcome,
                level=record["term"],
                name=name,
                label=self.term(record).words if column == "estimate" else label,
                value=value,
                arm=(roles.arm, record["arm"]) if has(record, "arm") else None,
                visit=(roles.visit, record["visit"]) if has(record, "visit") else None,
                others=tuple((key, record[key]) for key in ["endpoint", *self.other_labels] if has(record, key)),
            )


def _grouped(records: Sequence[Record], columns: Sequence[str]) -> list[list[Record]]:
    """Group the rows, in the order in which the groups first appear."""
    groups: dict[tuple[str, ...], list[Record]] = {}
    for record in records:
        groups.setdefault(tuple(str(record.get(column)) for column in columns), []).append(record)
    return list(groups.values())


def _term_rows(shown: ResultView, records: list[Record], indented: bool) -> Iterator[Row]:
    """Return one term at one visit. What belongs to no arm's column, or to one that is taken, gets rows of its own."""
    by_arm: dict[Label, dict[str, str]] = {}
    others = []
    for record in records:
        if record.get("arm") in shown.labels.arms and record["arm"] not in by_arm:
            by_arm[record["arm"]] = shown.lines(record)
        else:
            others.append(record)
    for stub in dict.fromkeys(stub for lines in by_arm.values() for stub in lines):
        yield Row(stub, [[by_arm.get(arm, {}).get(stub, "")] for arm in shown.labels.arms], indented)
    for record in others:
        yield Row(", ".join([*shown.visit(record), *shown.group(record), shown.comparison(record)]))
        for stub, text in shown.lines(record).items():  # named, or it would seem to be the middle arm's
            yield Row(stub, [[f"{shown.comparison(record)}: {text}"]], indented=True)


def result_table(shown: ResultView, study: Findings) -> Table:
    records = shown.result.table.to_dict("records")
    rows: list[Row] = []
    for at_visit in _grouped(records, ["visit"]):
        groups = _grouped(at_visit, shown.other_labels)
        for group in groups:
            heading = ", ".join([*shown.visit(group[0]), *shown.group(group[0])])
            if heading and any(record.get("arm") in shown.labels.arms for record in group):
                rows.append(Row(heading))
            for of_term in sorted(_grouped(group, ["term"]), key=lambda own: not shown.term(own[0]).per_arm):
                rows += _term_rows(shown, of_term, indented=bool(heading))
        for column, words in JOINT_TESTS.items():
            if has(at_visit[0], column):
                rows.append(
                    Row(", ".join([words, *shown.visit(at_visit[0])]), [[f"All arms: {p_text(at_visit[0][column])}"]])
                )
    notes = footnotes_of(study, shown.name)
    if any(record.get("arm") in shown.labels.arms and not shown.term(record).per_arm for record in records):
        notes.insert(0, f"A comparison in an arm's column is with {shown.labels.arm(shown.trial.reference)}.")
    return Table(
        title=": ".join(dict.fromkeys([sentence_case(shown.labels.outcome), shown.name])),
        subtitles=[population_line(shown.labels)],
        head=[[""], *arm_heads(shown.trial, shown.labels)],
        rows=rows,
        footnotes=[*notes, *abbreviations(rows)],
        statistics=[
            *sizes(shown.trial, context="result", analysis=shown.name),
            *(one for record in records for one in shown.statistics(record, context="result", analysis=shown.name)),
        ],
    )


def sizes(trial: Trial, *, context: str, analysis: str | None = None) -> Iterator[Statistic]:
    for position, arm in enumerate(trial.arms):
        yield Statistic(
            context=context,
            analysis=analysis,
            variable=trial.roles.subject,
            name="N",
            label="Subjects",
            value=int((trial.arm == position).sum()),
            arm=(trial.roles.arm, arm),
        )


Listed: TypeAlias = list[tuple[ResultView, Record]]


def _main_contrasts(analyses: Mapping[str, ResultView]) -> Listed:
    """Order the rows. Those that share a heading are together, and an analysis's arms are in the order of the
    columns."""
    groups: dict[str, Listed] = {}
    for shown in analyses.values():
        order = {arm: position for position, arm in enumerate(shown.labels.arms)}
        for group in _grouped(shown.result.conclusions().to_dict("records"), shown.other_labels):
            for record in sorted(group, key=lambda own: order.get(own.get("arm"), len(order))):
                groups.setdefault(_heading(shown, record), []).append((shown, record))
    return [entry for group in groups.values() for entry in group]


def _heading(shown: ResultView, record: Record) -> str:
    return f"{', '.join([sentence_case(shown.labels.outcome), *shown.visit(record)])}: {shown.measure(record)}"


def _listing(entries: Listed, cells: Sequence[Sequence[str]]) -> list[Row]:
    """Return a row for each entry, under headings that give the outcome, visit and measure."""
    rows = []
    first = entries[0][0]
    last_heading = last_name = None
    for (shown, record), own in zip(entries, cells):
        heading = _heading(shown, record)
        name = ", ".join([shown.name, *shown.group(record)])
        if list(shown.trial.subjects) != list(first.trial.subjects):
            name += f" ({shown.labels.population}, N = {len(shown.trial.subjects)})"
        if heading != last_heading:
            rows.append(Row(heading))
        stub = "" if (heading, name) == (last_heading, last_name) else name
        rows.append(Row(stub, [[shown.comparison(record)], *([text] for text in own)], indented=True))
        last_heading = heading
        last_name = name
    return rows


def _tests(title: str, entries: Listed, notes: Sequence[str], statistics: Sequence[Statistic] = ()) -> Table:
    is_adjusted = any(has(record, "p_adjusted") for _, record in entries)
    cells = []
    for shown, record in entries:
        own = [shown.estimate(record), "" if shown.term(record).per_arm else p_text(record["p"])]
        if is_adjusted:
            own.append(p_text(record["p_adjusted"]) if has(record, "p_adjusted") else "")
        cells.append(own)
    rows = _listing(entries, cells)
    head = [["Analysis"], ["Comparison"], ["Estimate"], ["p-value"]]
    tests = dict.fromkeys(
        shown.test_words(record)
        for shown, record in entries
        if (shown.hypothesis.sides == 1 or shown.hypothesis.margin) and not shown.term(record).per_arm
    )
    return Table(
        title=title,
        subtitles=[population_line(entries[0][0].labels)],
        head=[*head, ["Adjusted", "p-value"]] if is_adjusted else head,
        rows=rows,
        footnotes=[*notes, *tests, *abbreviations(rows)],
        statistics=statistics,
    )


def summary_table(analyses: Mapping[str, ResultView], primary: str) -> Table:
    """Tabulate the main result of every analysis.

    Its numbers are those of the analyses' own tables, so it adds no statistics.
    """
    lacking = "" if primary in analyses else ", which did not finish"
    note = f"The primary analysis is {primary}{lacking}. Each analysis's own table gives its estimand and method."
    entries = _main_contrasts(analyses)
    tests: dict[str, list[str]] = {}
    for shown, record in entries:
        if has(record, "test"):
            tests.setdefault(shown.result.term(record["test"]).words.removesuffix(" (z)"), []).append(shown.name)
    sources = [f"{words}, for the p-values of: {'; '.join(dict.fromkeys(names))}." for words, names in tests.items()]
    return _tests("Summary of the analyses", entries, [note, *sources])


def family_table(name: str, analyses: Mapping[str, ResultView], study: Findings) -> Table:
    entries: Listed = [(analyses[row["endpoint"]], row) for row in study.multiplicity[name].table.to_dict("records")]
    return _tests(
        f"Tests adjusted for multiplicity: {name}",
        entries,
        [*footnotes_of(study, name), "The confidence intervals are not adjusted."],
        [one for shown, record in entries for one in shown.statistics(record, context="multiplicity", analysis=name)],
    )


def precision_table(analyses: Mapping[str, ResultView]) -> Table | None:
    entries = [
        (shown, row) for shown, row in _main_contrasts(analyses) if has(row, "fmi") or row.get("mc_estimate", 0) > 0
    ]
    if not entries:
        return None
    cells = []
    for shown, record in entries:
        rounded = shown.roundings[record["term"]]
        finer = rounded._replace(decimals=rounded.decimals + MC_DECIMALS)
        fmi = fixed(record["fmi"], 2) if has(record, "fmi") else ""
        cells.append([shown.estimate(record), finer(record["mc_estimate"]), fmi, fixed(record["df"], 1)])
    return Table(
        title="Precision of the imputations",
        subtitles=[population_line(entries[0][0].labels)],
        head=[["Analysis"], ["Comparison"], ["Estimate"], ["MC error"], ["FMI"], ["df"]],
        rows=_listing(entries, cells),
        footnotes=[
            "MC error, Monte Carlo error of the estimate; FMI, fraction of missing information; df, degrees of freedom."
        ],
    )
