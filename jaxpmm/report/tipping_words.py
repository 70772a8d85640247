"""A tipping analysis in words: the conclusion at stake, and how large a departure it takes to change it."""

import numpy as np
import pandas as pd

from ..data.followup import FollowUp
from ..data.wording import arm_name, visit_words
from ..imputation.delta_notes import DeltaWords
from ..imputation.deltas import Delta
from ..models.visits import Combination, timepoints
from ..plan.findings import Findings
from ..plan.step import TippingStep
from ..results.ratios import ratio_term
from ..results.terms import OUTCOME, SIDES, Term
from ..sensitivity.precision import error_figure, figure
from ..text.display import p_value, plain
from ..text.phrases import joined, lowered
from .passages import CompletedStep
from .rounding import rounding_of

FINEST_SHARE = 0.01
DIGITS = 3  # significant ones, of a standard deviation


def tipping_paragraphs(study: Findings, name: str) -> list[str]:
    """Return the result with no delta, and then a paragraph for each axis. Only the first crossing of each is told."""
    completed = CompletedStep.of(study, name)
    assert isinstance(completed.step, TippingStep)
    prose = TippingProse(study, completed)
    return [plain(text) for text in (prose.start(), *map(prose.axis, range(len(completed.step.axes))))]


def observed_sd(completed: CompletedStep) -> float | None:
    """Return the SD about their arms' means of the outcomes analysed at the one visit, if they are numbers."""
    trial = completed.trial
    if (
        isinstance(trial, FollowUp)
        or trial.levels is not None
        or isinstance(completed.step.analysis.visit, Combination)
    ):
        return None
    (visit,) = timepoints(trial, completed.step.analysis.visit)[0].visits
    seen = trial.observed[:, visit]
    y = pd.Series(trial.y[seen, visit])
    residuals = y - y.groupby(trial.arm[seen]).transform("mean")
    df = len(y) - len(np.unique(trial.arm[seen]))
    return float(np.sqrt((residuals**2).sum() / df)) if df > 0 and residuals.any() else None


def _figure(value: float) -> str:
    decimals = DIGITS - 1 - int(np.floor(np.log10(abs(value) or 1)))
    return f"{value:.{max(decimals, 0)}f}"


def _multiplier(shift: float, error: float) -> str:
    return figure(np.exp(shift), np.exp(shift) * error)


def _share(size: float, error: float, whole: float) -> str:
    """Write a shift as a multiple of something else, to two decimals unless its error allows fewer."""
    return figure(size / whole, max(error / whole, FINEST_SHARE))


class TippingProse:
    def __init__(self, study: Findings, completed: CompletedStep) -> None:
        assert isinstance(completed.step, TippingStep)
        tipping = study.tipping[completed.step.name]
        self.completed = completed
        assert completed.imputed is not None
        self.outcome = completed.imputed.outcome
        self.tipping = tipping
        self.axes = completed.step.axes
        self.about = tipping.surface.about
        self.origin = tipping.surface(np.zeros(len(self.axes)))
        self.term: Term = self.about.term
        self.benefit = self.term.benefit
        ratio = self.about.scales.ratio
        shown = self.term if ratio is None else ratio_term(f"log {ratio}", self.term)
        error = float(self.origin.se) * (1 if ratio is None else np.exp(float(self.origin.estimate)))
        self.rounded = rounding_of(study, completed.step.name, shown, np.array([error]))

    def _words(self, delta: Delta) -> DeltaWords:
        return DeltaWords(self.completed.trial, self.outcome, delta)

    def _arms(self) -> tuple[str, str] | None:
        if self.about.arms is None:
            return None
        trial = self.completed.trial
        arm = [str(label) for label in trial.arms].index(self.about.arms[0])
        return arm_name(trial, arm), arm_name(trial, 0)

    def _side(self, estimate: float) -> str:
        """Return what a significant result with this estimate shows."""
        margin = self.about.hypothesis.margin
        side = 1 if estimate > margin else -1
        arms = self._arms()
        has_margin = margin != self.term.no_effect
        if arms is None or has_margin:
            value = self.rounded.factor * self._natural(margin)
            words = f"{'above' if side > 0 else 'below'} {'the margin of ' * has_margin}{value:g}"
            if arms is None or not self.benefit:
                return words
            return f"{words}, on the side that favours {arms[0] if side == self.benefit else arms[1]}"
        if self.benefit:
            return f"in favour of {arms[0] if side == self.benefit else arms[1]}"
        return f"with {arms[0]} {'higher' if side > 0 else 'lower'} than {arms[1]}"

    def _natural(self, value: float) -> float:
        """Return a value as a ratio, if it is the logarithm of one."""
        return float(np.exp(value) if self.about.scales.ratio else value)

    def start(self) -> str:
        completed = self.completed
        origin = self.origin
        hypothesis = self.about.hypothesis
        estimate, lower, upper = (
            self.rounded(self._natural(float(x))) for x in (origin.estimate, origin.lower, origin.upper)
        )
        limits = {"less": f"upper limit {upper}", "greater": f"lower limit {lower}"}
        interval = limits.get(hypothesis.alternative, f"CI {lower} to {upper}")
        p = p_value(float(origin.p))
        arms = self._arms()
        what = self.about.scales.ratio or lowered(self.term.words)
        if self.rounded.factor != 1:
            what += " (%)"
        if self.term.scale == OUTCOME and completed.trial.log:
            what += " on the log scale"
        target = f"estimate ({self.about.target})" if arms is None else f"{what} for {arms[0]} against {arms[1]}"
        if arms is not None and not isinstance(completed.trial, FollowUp):
            visit = completed.step.analysis.visit
            target += (
                f" for the {visit}" if isinstance(visit, Combination) else f" at {visit_words(completed.trial, visit)}"
            )
            target += self.about.among and f"{self.about.among},"
        verdict = "This is not statistically significant, so there is no conclusion to overturn."
        if self.tipping.points[0].status != "not significant":
            verdict = f"This is statistically significant, {self._side(float(origin.estimate))}."
        return (
            f"Before any departure, the {target} was {estimate} ({100 * hypothesis.level:g}% {interval}; "
            f"p {f'< {p[1:]}' if p.startswith('<') else f'= {p}'}). {verdict}"
        )

    def axis(self, k: int) -> str:
        point = self.tipping.points[k]
        delta = self.axes[k]
        direction = self.tipping.directions[k]
        subject = f"the {self.outcome.multiplied} after leaving" if self.outcome.multiplied else "the imputed values"
        subject += f" {self._words(delta).recipients()}"
        alone = " alone" if len(self.axes) > 1 else ""
        if k in self.tipping.flat:
            return self.tipping.flat[k]
        if not point.crossings.size or point.status == "never":
            outcome = "removed the significance" if point.status == "never" else "made the result significant"
            return f"No change to {subject}{alone} {outcome}, as far as the search went."
        amount = float(point.crossings[0] * direction[k])
        error = float(point.crossing_errors[0])
        departure = self._departure(delta, amount, error)
        when = f"when {subject}{alone} {'was' if self.outcome.multiplied else 'were'} {departure}"
        change = "Significance was lost"
        if not point.tips:
            there = float(self.tipping.surface(point.crossings[0] * direction).estimate)
            change = f"The result became significant, {self._side(there)},"
        return joined(f"{change} {when}.", self._size(delta, amount, error), self._error(delta, amount, error))

    def _departure(self, delta: Delta, amount: float, error: float) -> str:
        completed = self.completed
        unit = self._words(delta).plain_shift
        if unit is None:
            return f"{self._words(delta).change()}, with this change scaled by {figure(amount, error)}"
        shift = unit * amount
        error *= abs(unit)
        better = SIDES[completed.trial.better] if delta.level is None else 0
        verdict = f" ({'better' if shift * better > 0 else 'worse'})" if better else ""
        if self.outcome.multiplied:
            return f"multiplied by {_multiplier(shift, error)}{verdict}"
        words = (
            f"{'raised' if shift > 0 else 'lowered'}{verdict} by {figure(abs(shift), error)}{self._words(delta).units}"
        )
        if completed.trial.log and delta.units != "sd":
            words += f", that is, multiplied by {_multiplier(shift, error)}"
        return words

    def _size(self, delta: Delta, amount: float, error: float) -> str:
        """Return the shift beside the outcome's SD and the estimated effect, where all are in the same units."""
        completed = self.completed
        unit = self._words(delta).plain_shift
        sd = observed_sd(completed)
        if unit is None or sd is None or delta.units == "sd" or self.outcome.categories:
            return ""
        size = abs(unit * amount)
        error *= abs(unit)
        words = (
            f"That is {_share(size, error, sd)} times the within-arm standard deviation of the outcomes observed at "
            f"{visit_words(completed.trial, completed.step.analysis.visit)} ({_figure(sd)})"
        )
        effect = abs(float(self.origin.estimate))
        if self.term.scale == OUTCOME and not self.term.per_arm and effect:
            words += f", and {_share(size, error, effect)} times the estimated treatment effect"
        return f"{words}."

    def _error(self, delta: Delta, amount: float, error: float) -> str:
        """Give the Monte Carlo error on the scale on which the tipping point was given."""
        if not error:
            return ""
        unit = self._words(delta).plain_shift
        scale = ""
        if unit is not None:
            error *= abs(unit) * (np.exp(unit * amount) if self.outcome.multiplied else 1)
            scale = " on the log scale" if self.completed.trial.log and delta.units != "sd" else ""
        return f"The Monte Carlo standard error of this tipping point is {error_figure(error)}{scale}."
