"""Wilcoxon's and van Elteren's tests, the Hodges-Lehmann shift and the win probability, in every completed data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from ..core.aliases import Label, Labels
from ..core.keywords import guarded
from ..data.trial import Trial
from ..data.wording import arm_name
from ..errors import FitError, SpecificationError, show
from ..imputation.composite import coded_values
from ..imputation.imputations import Imputations
from ..imputation.moves import DeltaLike, Moves
from ..imputation.outcomes import Outcome
from ..kernels import ranks as kernel
from ..kernels.arrays import Array
from ..kernels.conditional import spread_cells
from ..kernels.linalg import take
from ..models.formula.terms import describe_comparisons
from ..names import register
from ..results.result import Result
from ..results.terms import EVEN_CHANCE, WIN_PROBABILITY, Term
from ..runtime.compiling import compiled
from ..runtime.padding import bucket, pad
from ..runtime.placement import fetch, place
from ..text.literature import DELONG, HODGES
from ..text.notes import Note, combined
from ..text.phrases import series
from .choosing import run_verb, verb_of
from .estimates import COMPLETED, Estimates
from .order import doubt_order
from .own_tests import has_nothing_to_pool, with_own_tests
from .stratified import ByArm, Strata, Stratified, strata_of, stratified_by, without_variance

SHIFT = "shift"
RANK_TEST = "rank test"

# Values that differ only by rounding are tied: by this share of the largest outcome, and these units in the last place.
OF_LARGEST = 1e-12
ULPS = 4
FLOATS_A_SUBJECT = 24


class Layout(NamedTuple):
    """Each arm's subjects in order of stratum. Padding repeats the first subject, in a last stratum of its own."""

    subject: Int[Array, "arms n"]
    present: Float[Array, "arms n"]
    stratum: Int[Array, "arms n"]
    edges: Int[Array, "arms edges"]


class Visit(NamedTuple):
    y: Float[Array, "*visits arms n"]  # a known value, or what an imputed cell is added to
    cell: Int[Array, "*visits arms n"]
    failed: Bool[Array, "*visits arms n"]


class RankInputs(NamedTuple):
    layout: Layout
    visits: Visit
    scale: Float[Array, ""]
    scores: Float[Array, " levels"] | None
    tie: Float[Array, ""]
    worse: Float[Array, ""]  # 1 if a failure ranks above everyone, and -1 if below
    z: Float[Array, ""]  # the normal quantile of Moses's limits
    with_shift: bool


class RankStatistics(NamedTuple):
    comparison: kernel.Comparison
    points: jax.Array | None  # as `shift_points` gives them
    width: jax.Array | None  # between the limits
    is_finite: jax.Array  # whether the data set is


def _one(shared: RankInputs, visit: Visit, cells: Array, resampled: jax.Array | None) -> RankStatistics:
    layout = shared.layout
    y = visit.y + spread_cells(cells, visit.cell)
    largest = jnp.abs(y).max()
    tie = shared.tie + ULPS * jnp.finfo(y.dtype).eps * largest
    # Values differ by at most twice the largest, so only a failure can be more than `reach` from one.
    reach = 3 * largest + 2 * tie
    y = jnp.where(visit.failed, shared.worse * 2 * reach, y)
    weight = layout.present if resampled is None else layout.present * take(resampled, layout.subject)
    samples = jax.vmap(kernel.sample)(y, weight, layout.stratum, layout.edges)
    reference = jax.tree.map(lambda leaf: leaf[0], samples)

    def against_reference(arm: kernel.Sample) -> RankStatistics:
        comparison = kernel.compare(arm, reference, tie)
        if not shared.with_shift:
            return RankStatistics(comparison=comparison, points=None, width=None, is_finite=jnp.isfinite(largest))
        points = kernel.shift_points(arm, reference, comparison.null_variance, shared.z)
        points = jnp.where(jnp.abs(points) > reach, jnp.sign(points) * jnp.inf, points)
        width = points[-1] - points[0]
        width = jnp.where(width <= 2 * tie, 0, width)
        return RankStatistics(comparison=comparison, points=points, width=width, is_finite=jnp.isfinite(largest))

    return jax.lax.map(against_reference, jax.tree.map(lambda leaf: leaf[1:], samples))


@compiled
def ranks_chunk(shared: RankInputs, values: jax.Array, weights: jax.Array | None) -> RankStatistics:
    """Compare the arms in a chunk. The results are by imputation, visit and arm."""
    cells = shared.scale * values if shared.scores is None else take(shared.scores, values.astype(int))

    def at_each_visit(own: Array, resampled: jax.Array | None) -> RankStatistics:
        return jax.lax.map(lambda visit: _one(shared, visit, own, resampled), shared.visits)

    return jax.vmap(at_each_visit)(cells, weights)


def _layout(trial: Trial, strata: Strata) -> Layout:
    size = bucket(strata.sizes.sum(1).max())
    padding_stratum = bucket(len(strata.names))
    in_order = np.argsort(strata.code, kind="stable")
    members = [in_order[trial.arm[in_order] == arm] for arm in range(len(trial.arms))]
    edges = [np.searchsorted(strata.code[own], np.arange(padding_stratum + 2)) for own in members]
    return Layout(
        subject=np.stack([pad(own, size) for own in members]),
        present=np.stack([pad(np.ones(len(own)), size) for own in members]),
        stratum=np.stack([pad(strata.code[own], size, padding_stratum) for own in members]).astype(np.int32),
        edges=np.stack(edges).astype(np.int32),
    )


def _lower_wins(trial: Trial) -> bool:
    """Say whether a lower outcome wins.

    Where the trial does not say, a composite takes a higher outcome as worse, and a failure must never win.
    """
    return bool(trial.failures.any()) if trial.better is None else trial.better == "lower"


@register("ranks")
@dataclass(frozen=True, kw_only=True)
class Ranks(Stratified):
    """`ranks` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = {
        SHIFT: Term("Hodges-Lehmann shift"),
        WIN_PROBABILITY: Term("Win probability", scale=WIN_PROBABILITY),
        RANK_TEST: Term("Rank test (z)", scale="standard normal"),
    }
    test: ClassVar[str] = RANK_TEST

    def __post_init__(self) -> None:
        super().__post_init__()
        if WIN_PROBABILITY in self.effects and abs(self.margin) >= EVEN_CHANCE:
            raise SpecificationError("A win probability's margin is its distance from 0.5. For 0.45, give -0.05.")

    def better_side(self, trial: Trial, term: Term) -> str | None:
        is_of_wins = term.scale == WIN_PROBABILITY and trial.better is not None  # a win is already the better outcome
        return "higher" if is_of_wins else trial.better

    def null(self, terms: Sequence[Label]) -> np.ndarray:
        """Say what the rows are tested against. For a win probability it is one half, plus the margin."""
        return super().null(terms) + [EVEN_CHANCE if name == WIN_PROBABILITY else 0.0 for name in terms]

    def check(self, trial: Trial, outcome: Outcome) -> None:
        super().check(trial, outcome)
        doubt_order(trial)
        if trial.failures.any():
            trial.higher_is_worse("The worst rank")  # which warns if the trial does not say
        if SHIFT in self.effects and not outcome.is_numeric:
            raise SpecificationError(
                f"{show(outcome.name)} holds categories, which have no shift. If they are in order, use "
                f"effect={[WIN_PROBABILITY, RANK_TEST]}."
            )
        points_both_ways = _lower_wins(trial) and WIN_PROBABILITY in self.effects and len(self.effects) > 1
        if points_both_ways and self.hypothesis.sides == 1:
            raise SpecificationError(
                "A lower outcome is the better, so a benefit is a shift below 0 but a win probability above 0.5. For "
                f"a one-sided test, choose effect={[SHIFT, RANK_TEST]} or effect={WIN_PROBABILITY!r}."
            )

    def _inputs(self, imputed: Imputations, completed: np.ndarray | None = None) -> RankInputs:
        """Lay out the outcomes. With `completed`, they are that one data set's, and no cell is left to fill."""
        trial = imputed.trial
        outcome = imputed.outcome
        visits = self.visits(trial)
        layout = _layout(trial, strata_of(trial, self.strata))
        codes, cell = imputed.grid()
        if completed is not None:
            codes, cell = completed, np.full_like(cell, imputed.cells)
        # A composite's value is taken as it was given, and not from the imputer's scale.
        y = outcome.numbers(np.where(trial.replaced, coded_values(trial, outcome), codes))
        largest = np.nanmax(np.abs(y))
        origin = np.nanmedian(y)  # an offset would cost float32 its digits
        if outcome.scores is not None and completed is None:
            y = np.where(trial.imputable, 0.0, y)
        y = np.where(trial.failures, 0.0, y - origin)
        cell = np.where(trial.replaced, imputed.cells, cell)

        def laid_out(grid: np.ndarray) -> np.ndarray:
            return grid.T[visits][:, layout.subject]

        return RankInputs(
            layout=layout,
            visits=Visit(y=laid_out(y), cell=laid_out(cell), failed=laid_out(trial.failures)),
            scale=np.asarray(imputed.scale, float),
            scores=outcome.scores,
            tie=np.asarray(OF_LARGEST * (largest or 1.0)),
            worse=np.asarray(1.0 if _lower_wins(trial) else -1.0),
            z=np.asarray(kernel.MOSES_Z),
            with_shift=SHIFT in self.effects,
        )

    def estimates(self, imputed: Imputations, moves: Moves) -> Estimates:
        trial = imputed.trial
        shared = self._inputs(imputed)
        comparisons = imputed.map(ranks_chunk, shared, moves, FLOATS_A_SUBJECT * shared.layout.subject.size)
        if not np.all(comparisons.is_finite):
            raise FitError("An imputed value is not finite. Check the deltas, and any strategy of your own.")
        higher, variance, null_variance = (np.asarray(leaf, float) for leaf in comparisons.comparison)
        self.refuse(trial, RANK_TEST, ~(null_variance > 0), "is undefined: in each stratum everyone is tied")
        with np.errstate(divide="ignore", invalid="ignore"):  # only if the test was not asked for
            z = (higher - EVEN_CHANCE) / np.sqrt(null_variance)
        by_term = {
            WIN_PROBABILITY: ByArm(estimates=1 - higher if _lower_wins(trial) else higher, variances=variance),
            RANK_TEST: ByArm(estimates=z, variances=np.ones_like(z)),
        }
        no_variance = "has no variance: the arms do not overlap, or everyone is tied"
        self.refuse(trial, WIN_PROBABILITY, without_variance(imputed, by_term[WIN_PROBABILITY]), no_variance)
        if SHIFT in self.effects:
            by_term[SHIFT] = self._shift(
                imputed, np.asarray(comparisons.points, float), np.asarray(comparisons.width, float)
            )
        title = f"Rank analysis of {imputed.outcome.name}"
        return self.gathered(imputed, by_term, title=title, words=self._words(imputed))

    def _shift(self, imputed: Imputations, points: np.ndarray, width: np.ndarray) -> ByArm:
        """Return the Hodges-Lehmann shift.

        The variance is that which gives Moses's 95% interval its width. A method that resamples needs none.
        """
        medians = points[..., 1:3]
        resamples = imputed.draws.method.weighted
        infinite = ~np.isfinite(medians if resamples else points).all(-1)
        cause = "too many subjects have the worst rank" if imputed.trial.failures.any() else "the arms are too small"
        self.refuse(imputed.trial, SHIFT, infinite, f"or one of its limits is not finite: {cause}")
        se = np.zeros_like(width) if resamples else width / (2 * kernel.MOSES_Z)
        shift = ByArm(estimates=medians.mean(-1), variances=se**2)
        tied = "has no variance: so many values are tied that its limits are equal"
        self.refuse(imputed.trial, SHIFT, without_variance(imputed, shift), tied)
        return shift

    def _unpooled(self, imputed: Imputations) -> Bool[np.ndarray, "visits arms"]:
        """Say which shifts have nothing to pool."""
        arms = range(1, len(imputed.trial.arms))
        same = [[has_nothing_to_pool(imputed, j, (0, arm)) for arm in arms] for j in self.visits(imputed.trial)]
        return np.array(same) & (SHIFT in self.effects)

    def _moses(self, imputed: Imputations, moves: Moves) -> dict[str, np.ndarray]:
        """Return Moses's limits and the rank test of the margin, in the first data set, by visit and arm."""
        hypothesis = self.hypothesis
        _, completed = next(imputed.completed(moves, 1))
        shared = self._inputs(imputed, completed)._replace(z=np.asarray(-ndtri(hypothesis.tail)))
        placement = place(exact=True, single=True)

        def compared(shift: float) -> RankStatistics:
            y = shared.visits.y - shift * (np.arange(len(imputed.trial.arms)) > 0)[:, None]
            inputs = shared._replace(visits=shared.visits._replace(y=y))
            return fetch(placement.run(ranks_chunk, *placement.share((inputs, np.zeros((1, imputed.cells)))), None))

        unshifted = compared(0.0)
        points = np.asarray(unshifted.points)[0]
        lower, upper = hypothesis.limits(points[..., 0], points[..., -1])
        higher, _, variance = (leaf[0] for leaf in (compared(self.margin) if self.margin else unshifted).comparison)
        z = (higher - EVEN_CHANCE) / np.sqrt(np.where(variance > 0, variance, np.inf))  # all are tied at the margin
        p = hypothesis.p(ndtr(z), ndtr(-z))
        return {"lower": np.asarray(lower), "upper": np.asarray(upper), "statistic": np.asarray(z), "p": np.asarray(p)}

    def _pooled(self, estimates: Estimates, imputed: Imputations, moves: Moves) -> Result:
        result = super()._pooled(estimates, imputed, moves)
        unpooled = self._unpooled(imputed)
        if not unpooled.any():
            return result
        rows = np.flatnonzero(result.table["term"] == SHIFT)[unpooled.ravel()]
        return with_own_tests(result, rows, {name: own[unpooled] for name, own in self._moses(imputed, moves).items()})

    def _words(self, imputed: Imputations) -> Note:
        trial = imputed.trial
        author = "van Elteren" if strata_of(trial, self.strata).columns else "Wilcoxon"
        better = "lower" if _lower_wins(trial) else "higher"
        moses, delong = Note(), Note()  # the analysis's own variances, which a method that resamples does not use
        if not imputed.draws.method.weighted:
            moses = Note(", with its standard error from Moses's 95% limits", "; standard error from the Moses limits")
            delong = Note(" with DeLong's variance", f"; variance of {DELONG}", cites=[DELONG])
        described = {
            SHIFT: Note(
                f"the shift is Hodges and Lehmann's{moses}",
                f"the Hodges-Lehmann shift ({HODGES}{moses.prose})",
                cites=[HODGES],
            ),
            WIN_PROBABILITY: Note(
                f"a win is a {better} outcome and a tie is half, tested against {EVEN_CHANCE + self.margin:g}{delong}",
                f"the win probability (the chance of a {better} outcome than on {arm_name(trial, 0)}, with ties "
                f"counted as half{delong.prose})",
                cites=delong.cites,
            ),
            RANK_TEST: Note(
                f"the rank test is {author}'s z, with midranks and no continuity correction",
                f"the {author} rank-sum test (with midranks and no continuity correction)",
            ),
        }
        effects = [described[name] for name in self.effects]
        has_failures = trial.failures[:, self.visits(trial)].any()
        return combined(
            Note(
                f"ranks of {imputed.outcome.name}", f"{COMPLETED} analysed by ranks{stratified_by(trial, self.strata)}."
            ),
            self.describe_strata(trial),
            describe_comparisons(trial),
            Note("a composite's failures share the worst rank", "Treatment failures shared the worst rank.")
            if has_failures
            else "",
            Note(
                "; ".join(effects),
                f"The arms were compared by {series(effect.prose for effect in effects)}.",
                cites=[work for effect in effects for work in effect.cites],
            ),
            Note(
                "where nothing is imputed, the shift has Moses's own limits and the rank test's p",
                "Where no value was imputed, the shift had the Moses confidence limits, and the p-value of the rank "
                "test.",
            )
            if self._unpooled(imputed).any()
            else "",
        )


@verb_of(Ranks)
@guarded
def ranks(
    imputed: Imputations,
    strata: Labels = None,
    delta: DeltaLike = None,
    *,
    visit: Labels = None,
    effect: str | Sequence[str] | None = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Result:
    """Compare each arm with the reference by ranks, pooled. The failures of `Composite()` share the worst rank.

    Args:
        imputed: The imputations, from `impute`.
        strata: The column or columns within whose levels subjects are compared, which makes the test van Elteren's.
        delta: A `Delta` or `VaryingDelta`, or a list of them, to apply first.
        visit: The visit or visits to analyse. The default is all.
        effect: The comparison or comparisons to keep. The default is all three. A `margin` needs one alone.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the shift is tested against, or how far from one half the win probability's null value is.

    Returns:
        A result with the Hodges-Lehmann "shift", the "win probability" and the "rank test". A win is the outcome that
        the trial's `better` names, and the notes say which that is.

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), seed=1))
        >>> pmm.ranks(imputed, visit=8).to_frame().term.tolist()
        ['shift', 'win probability', 'rank test']
    """
    return run_verb(Ranks, **locals())
