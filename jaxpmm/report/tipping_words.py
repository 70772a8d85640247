"""A tipping analysis in words: the conclusion at stake, and how large a departure it takes to change it."""

import numpy as np
import pandas as pd

from ..data.followup import FollowUp
from ..imputation.deltas import Delta
from ..models.visits import Combination, timepoints
from ..plan.findings import Findings
from ..plan.step import TippingStep
from ..results.ratios import ratio_term
from ..results.terms import OUTCOME, Term
from ..sensitivity.direction import SIDES
from ..text.display import p_value, plain
from ..text.phrases import joined, lowered
from .agreeing import rounding_of
from .prose.assumptions import change, multiplied, plain_shift, recipients, shift_units
from .prose.ran import Ran

DIGITS = 3  # significant ones, of a delta and of a standard deviation


def tipping_paragraphs(study: Findings, name: str) -> list[str]:
    """The result with no delta, and then a paragraph for each axis. Only the first crossing of each is told."""
    ran = Ran.of(study, name)
    assert isinstance(ran.step, TippingStep)
    teller = Teller(study, ran)
    return [plain(text) for text in (teller.start(), *map(teller.axis, range(len(ran.step.axes))))]


def observed_sd(ran: Ran) -> float | None:
    """The SD about their arms' means of the outcomes analysed at the one visit, if they are numbers."""
    trial = ran.trial
    if isinstance(trial, FollowUp) or trial.levels is not None or isinstance(ran.analysis.visit, Combination):
        return None
    (visit,) = timepoints(trial, ran.analysis.visit)[0].visits
    seen = trial.observed[:, visit]
    y = pd.Series(trial.y[seen, visit])
    residuals = y - y.groupby(trial.arm[seen]).transform("mean")
    df = len(y) - len(np.unique(trial.arm[seen]))
    return float(np.sqrt((residuals**2).sum() / df)) if df > 0 and residuals.any() else None


def _figure(value: float) -> str:
    decimals = DIGITS - 1 - int(np.floor(np.log10(abs(value) or 1)))
    return f"{value:.{max(decimals, 0)}f}"


class Teller:
    def __init__(self, study: Findings, ran: Ran) -> None:
        assert isinstance(ran.step, TippingStep)
        found = study.tipping[ran.step.name]
        self.ran = ran
        self.found = found
        self.axes = ran.step.axes
        self.about = found.surface.about
        self.origin = found.surface(np.zeros(len(self.axes)))
        self.term: Term = self.about.term
        self.benefit = self.about.benefit
        ratio = self.about.scales.ratio
        shown = self.term if ratio is None else ratio_term(f"log {ratio}", self.term)
        error = float(self.origin.se) * (1 if ratio is None else np.exp(float(self.origin.estimate)))
        self.rounded = rounding_of(study, ran.step.name, shown, np.array([error]))

    def _arms(self) -> tuple[str, str] | None:
        if self.about.arms is None:
            return None
        arm = next(arm for arm in self.ran.trial.arms if str(arm) == self.about.arms[0])
        return self.ran.labels.arm(arm), self.ran.reference

    def _side(self, estimate: float) -> str:
        """What a significant result with this estimate shows."""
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
        """As a ratio, if it is the logarithm of one."""
        return float(np.exp(value) if self.about.scales.ratio else value)

    def start(self) -> str:
        ran = self.ran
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
        if self.term.scale == OUTCOME and ran.trial.log:
            what += " on the log scale"
        target = f"estimate ({self.about.target})" if arms is None else f"{what} for {arms[0]} against {arms[1]}"
        if arms is not None and not isinstance(ran.trial, FollowUp):
            visit = ran.analysis.visit
            target += f" for the {visit}" if isinstance(visit, Combination) else f" at {ran.visits(visit)}"
            target += self.about.among and f"{self.about.among},"
        verdict = "This is not statistically significant, so there is no conclusion to overturn."
        if self.found.points[0].status != "not significant":
            verdict = f"This is statistically significant, {self._side(float(origin.estimate))}."
        return (
            f"Before any departure, the {target} was {estimate} ({100 * hypothesis.level:g}% {interval}; "
            f"p {f'< {p[1:]}' if p.startswith('<') else f'= {p}'}). {verdict}"
        )

    def axis(self, k: int) -> str:
        ran = self.ran
        point = self.found.points[k]
        delta = self.axes[k]
        direction = self.found.directions[k]
        subject = f"the {multiplied(ran)} after leaving" if multiplied(ran) else "the imputed values"
        subject += f" {recipients(ran, delta)}"
        alone = " alone" if len(self.axes) > 1 else ""
        if not point.crossings.size or point.status == "never":
            outcome = "removed the significance" if point.status == "never" else "made the result significant"
            return f"No change to {subject}{alone} {outcome}, as far as the search went."
        amount = float(point.crossings[0] * direction[k])
        when = f"when {subject}{alone} {'was' if multiplied(ran) else 'were'} {self._departure(delta, amount)}"
        if point.tips:
            return joined(f"Significance was lost {when}.", self._size(delta, amount), self._error(delta, k))
        there = float(self.found.surface(point.crossings[0] * direction).estimate)
        return joined(f"The result became significant, {self._side(there)}, {when}.", self._size(delta, amount))

    def _departure(self, delta: Delta, amount: float) -> str:
        ran = self.ran
        unit = plain_shift(delta)
        if unit is None:
            return f"{change(ran, delta)}, with this change scaled by {_figure(amount)}"
        shift = unit * amount
        better = SIDES[ran.trial.better] if delta.level is None else 0
        verdict = f" ({'better' if shift * better > 0 else 'worse'})" if better else ""
        if multiplied(ran):
            return f"multiplied by {_figure(np.exp(shift))}{verdict}"
        words = f"{'raised' if shift > 0 else 'lowered'}{verdict} by {_figure(abs(shift))}{shift_units(ran, delta)}"
        if ran.trial.log and delta.units != "sd":
            words += f", that is, multiplied by {_figure(np.exp(shift))}"
        return words

    def _size(self, delta: Delta, amount: float) -> str:
        """The shift beside the outcome's SD and the estimated effect, where all are in the same units."""
        ran = self.ran
        assert ran.imputed is not None
        unit = plain_shift(delta)
        sd = observed_sd(ran)
        if unit is None or sd is None or delta.units == "sd" or ran.imputed.outcome.shift_scale == "log odds":
            return ""
        size = abs(unit * amount)
        words = (
            f"That is {size / sd:.2f} times the within-arm standard deviation of the outcomes observed at "
            f"{ran.visits(ran.analysis.visit)} ({_figure(sd)})"
        )
        effect = abs(float(self.origin.estimate))
        if self.term.scale == OUTCOME and not self.term.per_arm and effect:
            words += f", and {size / effect:.2f} times the estimated treatment effect"
        return f"{words}."

    def _error(self, delta: Delta, k: int) -> str:
        unit = plain_shift(delta)
        error = float(self.found.points[k].mc_error[k])
        if unit is None or not np.isfinite(error) or not error:
            return ""
        scale = " on the log scale" if multiplied(self.ran) else ""
        return f"The Monte Carlo standard error of this tipping point is {float(f'{abs(unit) * error:.2g}'):g}{scale}."
