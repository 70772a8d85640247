"""Pattern mixtures of an MMRM's LS means, after Ratitch and O'Kelly."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..core.aliases import Label, Labels, Notes
from ..core.keywords import guarded
from ..data.grid import CHANGES
from ..data.labels import as_list, position
from ..data.trial import Trial
from ..errors import SpecificationError, check_number, check_type, show, warn
from ..imputation.handlings import StrategyLike
from ..imputation.listing import Listing
from ..imputation.listing_notes import describe_estimand
from ..imputation.reconciling import reconcile
from ..inference.base import check_trial
from ..inference.choosing import make, options_besides
from ..inference.data_sets import tested
from ..inference.estimates import OBSERVED, Estimates
from ..models.formula.terms import Contrasts, describe_comparisons
from ..models.model import Model
from ..models.normal.design import Design
from ..names import register
from ..results import lsmeans
from ..results.columns import table_of
from ..results.result import Result, extended
from ..results.terms import Term
from ..text.literature import LITTLE
from ..text.notes import Note, combined, prose_only
from .mixed_model import MixedModel, MixedModelAnalysis, describe_fit, describe_variance, lsmean_row

Pattern: TypeAlias = Labels | Mapping[Label, float]

WEIGHT_ROUNDING = 0.005
NOTHING_TO_ESTIMATE = "These patterns leave a mean or a contrast with nothing to estimate. Check them."


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Result):
    """The result of `mmrm_mixture`.

    Attributes:
        proportions: A row for each arm and pattern, with its count, its share of the arm and the mean that it takes.
    """

    proportions: pd.DataFrame = field(kw_only=True)


class Group(NamedTuple):
    label: Label
    pattern: Pattern


class Source(NamedTuple):
    """Where a pattern takes a mean from: an LS mean on the model's grid or, with no visit, a fixed value."""

    visit: int | None
    arm: int = 0
    value: float = 0.0


def _weights(pattern: Pattern) -> dict[Label, float]:
    """Return a pattern's weights. A list is an average."""
    if isinstance(pattern, Mapping):
        for weight in pattern.values():
            check_number("A weight in a pattern", weight)
        weights = dict(pattern)
    else:
        items = as_list(pattern)
        weights = {item: items.count(item) / len(items) for item in items}
    if not weights:
        raise SpecificationError("A pattern names no LS mean. Give 'baseline', 'reference', or a list of visits.")
    return weights


def _source(design: Design, item: Label, arm: int, analysed: int) -> Source:
    trial = design.trial
    if isinstance(item, tuple):
        if len(item) != 2:
            raise SpecificationError(f"Another arm's LS mean is written (arm, visit), not {item}.")
        return _source(design, item[1], trial.arm_position(item[0]), analysed)
    word = item.casefold() if isinstance(item, str) and item not in trial.visits else None
    if word == "reference":
        return Source(visit=analysed + design.lead, arm=0)
    if word == "baseline":
        return _baseline(design, arm)
    return Source(visit=position("visit", item, trial.visits) + design.lead, arm=arm)


def _baseline(design: Design, arm: int) -> Source:
    trial = design.trial
    purpose = "The pattern 'baseline'"
    if design.lead and trial.outcome_is not in CHANGES:
        if design.looks_like_change:
            trial.is_change(purpose)
        return Source(visit=0, arm=arm)
    if trial.is_change(purpose):
        return Source(visit=None, value=0.0)
    if not design.matrix.uses("baseline"):
        raise SpecificationError(f"{purpose} needs the baseline in the formula, or joint_baseline.")
    outcomes = design.fitted.sum(1)
    baselines = np.asarray(trial.baseline)[outcomes > 0]
    return Source(visit=None, value=float(np.average(baselines, weights=outcomes[outcomes > 0])))


def _row(design: Design, sources: list[tuple[Source, float]]) -> np.ndarray:
    """Return a pattern's weights on the coefficients, with a constant as the last element."""
    row = np.zeros(len(design.ols) + 1)
    for source, weight in sources:
        row[-1] += weight * source.value
        if source.visit is not None:
            row[:-1] += weight * lsmean_row(design, source.visit, source.arm, "rows")
    return row


@register("mmrm_mixture")
@dataclass(frozen=True, kw_only=True)
class LsmeanMixture(MixedModelAnalysis):
    """`mmrm_mixture` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = lsmeans.TERMS

    patterns: Mapping[Label, Pattern] | None = None
    dropouts: Pattern = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_type(
            "patterns", self.patterns or {}, Mapping, "a dict from reason, such as {'Adverse event': 'baseline'}"
        )
        if not self.patterns and self.dropouts is None:
            raise SpecificationError("Give patterns= or dropouts=. With neither, the analysis is mmrm().")

    def visits(self, trial: Trial) -> list[int]:
        if self.visit is None:
            return [len(trial.visits) - 1]
        return [position("visit", self.visit, trial.visits)]

    def _groups(self, trial: Trial) -> tuple[list[Group], np.ndarray]:
        """Return the groups, and how many of each arm are in each."""
        (visit,) = self.visits(trial)
        groups = [Group(label="all others", pattern=trial.visits[visit])]
        which = np.zeros(len(trial.subjects), int)
        had_event = trial.events.visit <= visit
        if self.dropouts is not None:
            which[had_event | ~trial.observed[:, visit:].any(1)] = len(groups)
            groups.append(Group(label="other drop-outs" if self.patterns else "drop-outs", pattern=self.dropouts))
        # A reason alone is no event: completers may carry one, and so may those whose event is still to come.
        for reason, pattern in (self.patterns or {}).items():
            which[trial.with_reason(reason) & had_event] = len(groups)
            groups.append(Group(label=reason, pattern=pattern))
        counts = [np.bincount(which[trial.arm == arm], minlength=len(groups)) for arm in range(len(trial.arms))]
        return groups, np.array(counts)

    def _reason_without_event(self, trial: Trial) -> np.ndarray:
        """Return the subjects whose reason has a pattern, and who have had no event by the visit analysed."""
        (visit,) = self.visits(trial)
        if not self.patterns:
            return np.zeros(len(trial.subjects), bool)
        return trial.with_reason(list(self.patterns)) & (trial.events.visit > visit)

    def _doubt_completers(self, trial: Trial) -> None:
        """Warn of completers who have a reason with a pattern.

        With no events table, a completer who has a reason may have stopped treatment and been followed up.
        """
        completers = self._reason_without_event(trial) & ~trial.has_event
        if completers.any() and not trial.events.listed:
            warn(
                f"Subject {trial.named(completers)} has a reason with a pattern, but was observed at the last visit, "
                "so has no event and keeps the arm's own LS mean. To give such subjects their reason's pattern, list "
                "them in events=. Otherwise leave their reason empty."
            )

    def _doubt_weights(self, trial: Trial, groups: list[Group]) -> None:
        """Warn of a pattern whose weights do not make a mean. Of a change, less than the whole is a share of it."""
        for group in groups:
            total = sum(_weights(group.pattern).values())
            if total > 1 + WEIGHT_ROUNDING or (total < 1 - WEIGHT_ROUNDING and trial.outcome_is == "score"):
                warn(f"The weights of the pattern of {show(group.label)} add up to {total:g}. Make them add up to 1.")

    def _doubt_composites(self, listing: Listing) -> None:
        """Warn of subjects whose outcome a composite settles, and whom `dropouts` gives another mean."""
        trial = listing.trial
        (visit,) = self.visits(trial)
        named = trial.with_reason(list(self.patterns)) if self.patterns else False
        overruled = trial.replaced[:, visit] & ~np.asarray(named)
        if self.dropouts is not None and overruled.any():
            warn(
                f"Subject {trial.named(overruled)} has a composite's value, which enters the model's fit, but in the "
                "mixture takes the pattern of the drop-outs. Give that reason its own pattern in patterns=."
            )

    def _doubted(self, trial: Trial, groups: list[Group]) -> Listing:
        """Make the listing, with every warning that needs no fit."""
        self._doubt_completers(trial)
        self._doubt_weights(trial, groups)
        listing = self.account(trial)
        reconcile(listing)
        self._doubt_composites(listing)
        return listing

    def _sources(self, design: Design, group: Group, arm: int) -> list[tuple[Source, float]]:
        (visit,) = self.visits(design.trial)
        return [(_source(design, item, arm, visit), weight) for item, weight in _weights(group.pattern).items()]

    def _pattern_rows(self, design: Design, groups: list[Group], counts: np.ndarray) -> np.ndarray:
        """Return each arm and group's `_row`. Every row of the result must be left with something to estimate."""
        arms = range(len(counts))
        rows = np.array([[_row(design, self._sources(design, group, arm)) for group in groups] for arm in arms])
        weights = self.rows(design.trial).weights
        shares = counts / counts.sum(1, keepdims=True)
        has_coefficients = (weights @ np.einsum("ag,agp->ap", shares, rows[..., :-1])).any(1)
        is_mixed = np.array([np.ptp(rows[arm, counts[arm] > 0], axis=0).any() for arm in arms])
        if not (has_coefficients | weights[:, is_mixed].any(1)).all():
            raise SpecificationError(NOTHING_TO_ESTIMATE)
        return rows

    def check(self, trial: Trial) -> None:
        groups, counts = self._groups(trial)
        self._pattern_rows(self.design(self._doubted(trial, groups)), groups, counts)

    def run(self, trial: Trial) -> Mixture:
        check_trial(trial)
        (visit,) = self.visits(trial)
        rows = self.rows(trial)
        groups, counts = self._groups(trial)
        listing = self._doubted(trial, groups)
        design = self.design(listing)
        pattern_rows = self._pattern_rows(design, groups, counts)
        fitted = self.fit(design)

        # An arm's mean is the sum over its groups of share * (row @ coefficients + constant).
        means = pattern_rows @ np.r_[fitted.coefficients, 1]
        sizes = counts.sum(1)
        shares = counts / sizes[:, None]
        arm_means = np.sum(shares * means, 1)

        # The delta method, with the coefficients independent of each arm's multinomial shares.
        gradient = rows.weights @ np.einsum("ag,agp->ap", shares, pattern_rows[..., :-1])
        from_lsmeans = fitted.variance(gradient)
        from_shares = rows.weights**2 @ (np.sum(shares * (means - arm_means[:, None]) ** 2, 1) / sizes)
        variance = from_lsmeans + from_shares
        if not (variance > 0).all():
            raise SpecificationError(NOTHING_TO_ESTIMATE)
        parts = {"se_fixed_weights": np.sqrt(from_lsmeans), "var_lsmeans": from_lsmeans, "var_proportions": from_shares}

        labels = [group.label for group in groups]
        proportions = [
            {"arm": [arm] * len(groups), "pattern": labels, "n": counts[a], "proportion": shares[a], "mean": means[a]}
            for a, arm in enumerate(trial.arms)
        ]
        estimates = Estimates(
            title=f"Pattern mixture of LS means of {trial.roles.outcome}",
            words=self._words(fitted),
            labels=rows.labels(trial.visits[visit]),
            estimates=(rows.weights @ arm_means)[None],
            variances=variance[None],
            assumptions={"Estimand": describe_estimand(listing), **self._notes(fitted, groups, shares)},
            columns=parts,
        )
        tests = fitted.variance_note("delta method with multinomial proportions, and normal quantiles")
        return extended(tested(self, listing, estimates, tests), Mixture, proportions=table_of(proportions))

    def _words(self, fitted: MixedModel) -> Note:
        mixture = Note(
            "mixture of LS means, with covariates averaged over the outcomes fitted",
            "Each arm's mean was a mixture of the model's least-squares (LS) means, weighted by the observed shares of "
            f"the patterns of missing data ({LITTLE}).",
            cites=[LITTLE],
        )
        shares = ", and the delta method allowed for the uncertainty of the shares; tests and limits were normal-based"
        return combined(
            prose_only(describe_fit(fitted.estimate, OBSERVED, self.reml)),
            mixture,
            describe_comparisons(fitted.design.trial, self.contrasts),
            describe_variance(self.vcov, shares),
        )

    def _notes(self, fitted: MixedModel, groups: list[Group], shares: np.ndarray) -> Notes:
        """Describe the patterns and their shares. The groups are listed backwards, which puts "all others" last."""
        assumptions = [f"{group.label} take the LS mean of {show(group.pattern)}" for group in reversed(groups)]
        trial = fitted.design.trial
        if unused := self._reason_without_event(trial).sum():
            assumptions.append(f"a reason is not used for those with no event by this visit ({unused})")
        by_arm = []
        for arm, own in zip(trial.arms, shares):
            parts = [f"{group.label} {share:.1%}" for group, share in zip(groups, own)]
            by_arm.append(f"{arm}: {', '.join(reversed(parts))}")
        assumed, observed = "; ".join(assumptions), "; ".join(by_arm)
        return {
            "Assumption": Note(assumed, f"No individual outcome was imputed. In the mixture, {assumed}."),
            "Proportions": Note(observed, f"The shares were: {observed}."),
            **fitted.notes(criteria=False),
        }


@guarded
def mmrm_mixture(
    trial: Trial,
    model: Model | str | None = None,
    patterns: Mapping[Label, Pattern] | None = None,
    vcov: str = "model",
    *,
    dropouts: Pattern = None,
    reml: bool = True,
    visit: Label = None,
    contrasts: Contrasts = None,
    after_event: bool = True,
    estimand: StrategyLike = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Mixture:
    """Return each arm's mean at one visit as a mixture of an MMRM's LS means, weighted by the observed proportions.

    Args:
        trial: The trial.
        model: A `Model`, or the formula of its mean. The default is `baseline*visit + arm*visit`.
        patterns: A dict from reason to the mean that its subjects take, if they have had their event: a visit,
            "baseline", "reference" (that arm's LS mean), a list of these or of (arm, visit) pairs to average, or a
            dict from any of them to a weight.
        vcov: The variance of the LS means: "model", "kenward-roger" or "empirical".
        dropouts: The pattern of all other drop-outs; "reference" gives Roger's control-based analysis. Everyone else
            takes the visit's own LS mean.
        reml: True for REML, and False for maximum likelihood.
        visit: The visit to analyse. The default is the last.
        contrasts: More rows, as in {"High - Low": {"High": 1, "Low": -1}}.
        after_event: False leaves out the outcomes observed from an intercurrent event on.
        estimand: How events are handled, as in {"Rescue": Hypothetical(), "Death": Composite(0.5)}.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the contrasts are tested against.

    Returns:
        A result with the terms "lsmean" and "contrast", and the `proportions`.

    Example:
        >>> result = pmm.mmrm_mixture(pmm.example_trial(), patterns={"Adverse event": "baseline"})
        >>> print(f"{result.contrast().estimate:.2f}")
        -2.08
    """
    return make(LsmeanMixture, options_besides(locals(), "trial")).run(trial)
