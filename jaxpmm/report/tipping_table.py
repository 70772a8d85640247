"""A tipping analysis's grid as a table, and its sliders."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..core.aliases import Label
from ..data.labels import position
from ..data.trial import Trial
from ..errors import PmmError, quiet
from ..models.visits import timepoints
from ..plan.findings import Findings
from ..plan.step import Range, TippingStep
from ..plan.tipping import Tipping
from ..results.ratios import ratio_term
from ..results.terms import Term
from ..sensitivity.criterion import Criterion, labelled, main_side
from ..sensitivity.reimputed import ReimputedSurface
from ..text.labels import DisplayLabels
from ..text.phrases import sentence_case
from .blocks import Row, Sliders, Statistic, Table
from .explorer import explorer
from .footnotes import abbreviations, footnotes_of
from .result_tables import STATISTICS, population_line
from .rounding import NOT_ESTIMABLE, TEST, Decimals, Rounding, as_shown, interval_words, measure_words, p_text

STEPS = 8  # along an axis, at most
STEPS_REIMPUTED = 6  # fewer, where each cell is an analysis of its own
ROUND_STEPS = (1, 2, 2.5, 5, 10)
MULTIPLIER_DIGITS = 2
END_DIGITS = 3  # of the first and last multiplier, as the methods give them
MAIN_MARK = "*"
OTHER_MARK = "\N{DAGGER}"
COLUMNS = ("estimate", "se", "lower", "upper", "statistic", "p")


class Tick(NamedTuple):
    amount: float  # the surface's own coordinate
    shown: float  # that, or the multiplier that it stands for


def _round_values(low: float, high: float, steps: int) -> list[float]:
    """Choose the ends of a range, and the round values within it that are not near an end. Zero always stays."""
    ticks = MaxNLocator(steps, steps=ROUND_STEPS).tick_values(low, high)
    near = (ticks[1] - ticks[0]) / 4
    inside = [value for value in (float(f"{tick:.12g}") for tick in ticks) if low <= value <= high]
    apart = [value for value in inside if not value or min(value - low, high - value) > near]
    return sorted({*apart, low, high})


def _ticks(span: Range, steps: int, log_shift: float | None) -> list[Tick]:
    values = _round_values(*span, steps)
    if not log_shift:
        return [Tick(amount=value, shown=value) for value in values]
    for digits in itertools.count(MULTIPLIER_DIGITS):  # a narrow range needs more
        multipliers = [
            float(f"{np.exp(log_shift * value):.{max(digits, END_DIGITS) if value in span else digits}g}")
            for value in values
        ]
        if len(set(multipliers)) == len(values) or digits > np.finfo(float).precision:
            break
    return [Tick(amount=float(np.log(times) / log_shift), shown=times) for times in multipliers]


@dataclass(frozen=True, kw_only=True)
class TippingView:
    """One tipping analysis, on the scales that its table and sliders show."""

    step: TippingStep
    tipping: Tipping
    trial: Trial
    labels: DisplayLabels
    term_name: str
    term: Term  # exponentiated, if the estimate is a logarithm
    rounded: Rounding

    @classmethod
    def of(cls, step: TippingStep, study: Findings, decimals: Decimals) -> "TippingView":
        tipping = study.tipping[step.name]
        labels = study.plan.labels_of(step.name)
        terms = step.target.analysis.reported
        term = tipping.surface.about.term
        name = step.target.term or next((key for key, own in terms.items() if own == term), term.words)
        start = tipping.surface(np.zeros(len(step.axes)))
        error = float(start.se)
        if (ratio := tipping.surface.about.scales.ratio) is not None:
            term = ratio_term(name, term)
            name = ratio
            error *= np.exp(float(start.estimate))
        term = as_shown(term, study.plan.trials[step.name])
        return cls(
            step=step,
            tipping=tipping,
            trial=study.plan.trials[step.name],
            labels=labels,
            term_name=name,
            term=term,
            rounded=decimals.of(labels, term, np.array([error])),
        )

    @property
    def log_shifts(self) -> list[float | None]:
        """For each axis whose delta multiplies a rate or a hazard, the log of the multiplier at one unit."""
        return list(self.tipping.surface.about.scales.shifts) or [None] * len(self.step.axes)

    @property
    def axis_words(self) -> list[str]:
        multiplied = self.tipping.surface.about.scales.multiplied
        kind = "Delta" if multiplied is None else f"{sentence_case(multiplied)} multiplier"
        words = []
        for name, delta in zip(self.tipping.surface.names, self.step.axes):
            which = name.removeprefix("delta").strip() if delta.name is None else name
            arms = {str(arm).casefold(): text for arm, text in self.labels.arms.items()}
            words.append(", ".join(filter(None, [kind, arms.get(which.casefold(), which)])))
        return words

    @property
    def criterion(self) -> Criterion:
        """What significance means, in the table's labels and on its scale."""
        criterion = labelled(self.tipping.surface.criterion(), self.labels)
        return criterion._replace(percent=self.rounded.factor != 1)

    @property
    def marks(self) -> dict[float, str]:
        """The mark of a significant result on each side of the margin."""
        side = main_side(*self.tipping.surface.concluded(None, "p", None, np.zeros(len(self.step.axes))))
        return {side: MAIN_MARK, -side: OTHER_MARK}

    def side(self, estimate: float) -> float:
        """Say on which side of the margin an estimate lies, as `at` gives it."""
        margin = self.tipping.surface.about.hypothesis.margin
        return 1.0 if estimate > (np.exp(margin) if self.term.ratio else margin) else -1.0

    @property
    def arm(self) -> Label:
        target = self.step.target
        choices = self.trial.arms if self.term.per_arm else target.analysis.compared(self.trial)
        return choices[0 if target.arm is None else position("arm", target.arm, choices)]

    @property
    def visit(self) -> Label:
        visit = self.step.target.analysis.visit
        return None if visit is None else timepoints(self.trial, visit)[0].label

    @property
    def contrast(self) -> str:
        words = self.labels.arm(self.arm)
        if self.arm in self.labels.arms and not self.term.per_arm:
            words += f" vs {self.labels.arm(self.trial.reference)}"
        if (subgroup := getattr(self.step.target.analysis, "subgroup", None)) is not None:
            words += f", subgroup {subgroup}"
        return words if self.visit is None else f"{words}, {self.labels.visit(self.visit)}"

    def at(self, ticks: tuple[Tick, ...]) -> dict[str, float] | None:
        """Return the analysis's own result, never a smooth surface's. None where it fails."""
        try:
            with quiet():
                point = self.tipping.surface(np.array([tick.amount for tick in ticks], float))
        except PmmError:
            return None
        values = {column: float(getattr(point, column)) for column in COLUMNS}
        if self.term.ratio:
            values |= {column: float(np.exp(values[column])) for column in ("estimate", "lower", "upper")}
            values["se"] *= values["estimate"]
        return values

    def statistic(self, context: str, name: str, label: str, value: float) -> Statistic:
        roles = self.trial.roles
        return Statistic(
            context=context,
            analysis=self.step.name,
            variable=roles.outcome,
            level=self.term_name,
            name=name,
            label=label,
            value=value,
            arm=(roles.arm, self.arm),
            visit=None if self.visit is None else (roles.visit, self.visit),
        )


def _tipping_points(shown: TippingView) -> Iterator[Statistic]:
    for k, point in enumerate(shown.tipping.points):
        if np.isnan(point.delta[k]):
            continue
        statistics = [
            ("delta", "Tipping point", point.delta[k]),
            ("mc_delta", "Its Monte Carlo error", point.mc_error[k]),
        ]
        if shift := shown.log_shifts[k]:
            statistics.append(("multiplier", "Tipping point, as a multiplier", np.exp(shift * point.delta[k])))
        for name, label, value in statistics:
            yield shown.statistic("tipping point", name, label, value)._replace(others=(("axis", point.names[k]),))


def grid_table(shown: TippingView, study: Findings) -> Table:
    """Tabulate a tipping grid. The last axis runs down the rows, and any other across the columns."""
    surface = shown.tipping.surface
    hypothesis = surface.about.hypothesis
    alpha = 1 - hypothesis.level
    steps = STEPS_REIMPUTED if isinstance(surface, ReimputedSurface) else STEPS
    axes = [_ticks(span, steps, shift) for span, shift in zip(shown.tipping.ranges, shown.log_shifts)]
    words = shown.axis_words
    statistics = list(_tipping_points(shown))
    estimate = "statistic" if shown.term.scale == TEST else "estimate"

    marks = shown.marks
    marked: set[float] = set()

    def texts(*ticks: Tick) -> tuple[str, str, str]:
        """Return the estimate, its interval and the p-value."""
        values = shown.at(ticks)
        if values is None:
            return NOT_ESTIMABLE, "", ""
        where = tuple((axis, tick.shown) for axis, tick in zip(words, ticks))
        for column, value in values.items():
            statistics.append(shown.statistic("tipping grid", *STATISTICS[column], value)._replace(others=where))
        interval = "" if shown.term.scale == TEST else shown.rounded.interval(values["lower"], values["upper"])
        p = p_text(values["p"])
        if values["p"] < alpha:
            side = shown.side(values["estimate"])
            marked.add(side)
            p += marks[side]
        return shown.rounded(values[estimate]), interval, p

    measure = measure_words(shown.term)
    notes: list[str] = []
    rows = []
    if len(axes) == 1:
        head = [[words[0]], [measure], [interval_words(hypothesis)], ["p-value"]]
        rows = [Row(f"{tick.shown:g}", [[text] for text in texts(tick)]) for tick in axes[0]]
    else:
        head = [[words[1]], *([f"{tick.shown:g}"] for tick in axes[0])]
        for down in axes[1]:
            cells = [texts(across, down) for across in axes[0]]
            rows.append(Row(f"{down.shown:g}", [[value, p] for value, _, p in cells]))
        notes.insert(0, f"Each cell: {measure}, above its p-value.")
    notes += [f"{mark} {shown.criterion.words(side)}." for side, mark in marks.items() if side in marked]
    notes += shown.tipping.flat.values()
    outcome = study.imputations[shown.step.name].outcome
    for axis, delta, shift in zip(words, shown.step.axes, shown.log_shifts):
        if shift is None and not (isinstance(delta.shift, int | float) and delta.shift == 1):
            notes.append(f"{axis}: in multiples of the shift that the plan gives this axis.")
        elif shift is None and (units := outcome.shift_words(shown.trial, delta)):
            notes.append(f"{axis}: a value of 1 is a shift of 1{units}.")
    return Table(
        title=f"{sentence_case(shown.labels.outcome)}: {shown.step.name}",
        subtitles=[shown.contrast, population_line(shown.labels)],
        head=head,
        spanner=words[0] if len(axes) == 2 else "",
        rows=rows,
        footnotes=[*notes, *footnotes_of(study, shown.step.name), *abbreviations(rows)],
        statistics=statistics,
    )


def sliders(shown: TippingView) -> Sliders | None:
    surface = explorer(shown.tipping.shown, shown.criterion)
    if not isinstance(surface, dict):
        return None
    display = {"decimals": shown.rounded.decimals, "factor": shown.rounded.factor, "ratio": shown.term.ratio}
    return Sliders(
        surface=surface | display,
        measure=measure_words(shown.term),
        axes=[
            {"name": name, "low": low, "high": high, "log_shift": shift}
            for name, (low, high), shift in zip(shown.axis_words, shown.tipping.ranges, shown.log_shifts)
        ],
    )
