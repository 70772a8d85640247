"""Regression of a binary or ordinal response on the arm and covariates, in every completed data set."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..core.aliases import Label
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, show
from ..imputation.imputations import Imputations
from ..imputation.moves import Moves
from ..imputation.outcomes import Outcome
from ..kernels import logistic as kernel
from ..kernels import separation
from ..kernels.arrays import Array
from ..kernels.conditional import spread_cells
from ..kernels.linalg import solve_lower, take
from ..kernels.newton import Derivatives, Mode, newton
from ..kernels.separation import Levels
from ..models.formula.separation import Separable, by_visit, separable
from ..models.formula.terms import (
    Adjust,
    Comparisons,
    Contrasts,
    Regression,
    analysis_formula,
    comparisons_of,
    covariates,
    describe_comparisons,
)
from ..results.terms import LOG_ODDS_RATIO, RISK, RISK_DIFFERENCE, Term, common
from ..runtime.compiling import compiled
from ..runtime.padding import bucket, pad
from ..text.literature import GE
from ..text.notes import Note, combined
from .congenial import ModelTerm
from .estimates import COMPLETED, Estimates, at_each_visit, is_untouched
from .order import doubt_order
from .response import Coding, Response
from .usable_visits import VisitByVisit

ZERO_SUM = 1e-9  # how near to zero a contrast's weights must sum


class VisitDesign(NamedTuple):
    y: Float[Array, "*visits N"]  # zero where missing
    cell: Int[Array, "*visits N"]
    z: Float[Array, "*visits N P"]  # orthogonal columns, of which the first is constant
    in_each_arm: Float[Array, "*visits N A P"]  # z with everyone in each arm
    present: Float[Array, "*visits N"]  # 1, or 0 for padding


class LogisticInputs(NamedTuple):
    visits: VisitDesign
    covariate_levels: Levels | None  # by visit
    contrasts: Float[Array, "C A"]
    coding: Coding
    levels: int | None  # of an ordinal response


class LogisticFit(NamedTuple):
    estimates: jax.Array
    variances: jax.Array
    converged: jax.Array
    apart: Array  # the covariates' levels at which everyone has the same, extreme response


class Limit(NamedTuple):
    """What becomes of those levels, as kernels/separation.py explains."""

    apart: Array
    kept: Array  # for each subject
    penalty: Array | None


def _limit(levels: Levels | None, y: Array, weight: Array, ordinal: bool) -> Limit:
    if levels is None:
        return Limit(apart=jnp.zeros(0, bool), kept=jnp.ones(len(y), bool), penalty=None)
    apart = separation.at_one_end(levels, y, weight, ordinal)
    return Limit(apart=apart, kept=separation.kept(levels, apart), penalty=separation.penalty(levels, apart))


def _with_variance(mode: Mode, estimates: jax.Array, gradients: jax.Array, limit: Limit) -> LogisticFit:
    """Return the delta method: g' I^-1 g for each estimate's gradient g."""
    whitened = jax.vmap(solve_lower, (None, 0))(mode.root, gradients)
    variances = jnp.sum(whitened**2, 1)
    return LogisticFit(
        estimates=estimates, variances=variances, converged=jnp.asarray(mode.converged), apart=limit.apart
    )


def _binary(visit: VisitDesign, y: Array, weight: Array, contrasts: Array, limit: Limit) -> LogisticFit:
    """Estimate standardised risks, then log odds ratios, then risk differences."""

    def derivatives(theta: Array) -> Derivatives:
        return separation.penalised(kernel.nominal(theta, visit.z, y, weight * limit.kept), theta, limit.penalty)

    mode = newton(derivatives, jnp.zeros_like(visit.z[0]))
    share = weight / weight.sum()
    # In the limit, a subject whose level is apart has their own response in every arm.
    p = jnp.where(limit.kept[:, None], jax.nn.sigmoid(visit.in_each_arm @ mode.theta), jnp.round(y)[:, None])
    risk = share @ p
    risk_gradient = jnp.einsum("n,na,nap->ap", share, p * (1 - p), visit.in_each_arm)
    odds_rows = contrasts @ jnp.tensordot(share, visit.in_each_arm, 1)
    estimates = jnp.concatenate([risk, odds_rows @ mode.theta, contrasts @ risk])
    return _with_variance(mode, estimates, jnp.vstack([risk_gradient, odds_rows, contrasts @ risk_gradient]), limit)


def _ordinal(visit: VisitDesign, y: Array, weight: Array, contrasts: Array, levels: int, limit: Limit) -> LogisticFit:
    """Estimate log odds ratios of a higher level."""
    by_arm = jnp.tensordot(weight / weight.sum(), visit.in_each_arm[..., 1:], 1)
    weight = weight * limit.kept
    penalty = None if limit.penalty is None else jnp.pad(limit.penalty[1:, 1:], (levels - 1, 0))
    # A level that nobody has is left out, by numbering the others afresh.
    used = weight @ (y[:, None] == jnp.arange(levels)) > 0
    y = take(jnp.cumsum(used) - 1, y.astype(int)).astype(y.dtype)
    top = used.sum() - 1
    z = visit.z[:, 1:]  # the cuts do the constant's work
    unused = jnp.concatenate([jnp.arange(levels - 1) >= top, jnp.zeros(z.shape[1], bool)])
    below = weight @ (y[:, None] <= jnp.arange(levels - 1)) / weight.sum()
    start = jnp.where(unused, 0, jnp.pad(jnp.log(below / (1 - below)), (0, z.shape[1])))

    def derivatives(theta: Array) -> Derivatives:
        value, gradient, information = kernel.ordinal(theta, z, y, weight, top)
        return separation.penalised((value, gradient, information + jnp.diag(unused)), theta, penalty)

    mode = newton(derivatives, start)
    odds_rows = jnp.pad(contrasts @ by_arm, ((0, 0), (levels - 1, 0)))
    return _with_variance(mode, odds_rows @ mode.theta, odds_rows, limit)


@compiled
def logistic_chunk(shared: LogisticInputs, values: jax.Array, weights: jax.Array | None) -> LogisticFit:
    """Fit a chunk. The results are by imputation, visit and row."""
    responses = shared.coding.of(values)

    def one(visit: VisitDesign, levels: Levels | None, cells: jax.Array, resampled: jax.Array | None) -> LogisticFit:
        y = visit.y + spread_cells(cells, visit.cell)
        weight = visit.present if resampled is None else resampled
        limit = _limit(levels, y, weight, ordinal=shared.levels is not None)
        if shared.levels is None:
            return _binary(visit, y, weight, shared.contrasts, limit)
        return _ordinal(visit, y, weight, shared.contrasts, shared.levels, limit)

    each_data_set = jax.vmap(one, (None, None, 0, 0))
    fits = jax.lax.map(
        lambda own: each_data_set(own[0], own[1], responses, weights), (shared.visits, shared.covariate_levels)
    )
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), fits)


def _visit_design(response: Response, visit: int, regression: Regression) -> VisitDesign:
    trial = response.imputed.trial
    _, cell_numbers = response.imputed.grid()
    subjects = len(trial.subjects)
    size = bucket(subjects)
    # Columns of mean square one make Newton's tolerance the same for any number of subjects.
    return VisitDesign(
        y=pad(np.where(trial.observed[:, visit], response.observed[:, visit], 0.0), size),
        cell=pad(cell_numbers[:, visit], size),
        z=pad(regression.q * np.sqrt(subjects), size),
        in_each_arm=pad(regression.lsmeans * np.sqrt(subjects), size),
        present=pad(np.ones(subjects), size),
    )


@dataclass(frozen=True, kw_only=True)
class OddsRegression(VisitByVisit):
    """A subclass says what the response is."""

    name: ClassVar[str]  # in a title
    remark: ClassVar[Note]  # on how to read the result
    is_ordinal: ClassVar[bool] = True  # whether the order of the outcome's categories matters
    quick_tipping: ClassVar[bool] = True

    adjust: Adjust = None
    contrasts: Contrasts = None

    @abstractmethod
    def response(self, imputed: Imputations) -> Response: ...

    @property
    def df_form(self) -> str:
        return "rubin"

    def compared(self, trial: Trial) -> list[Label]:
        return self._comparisons(trial).labels

    def _comparisons(self, trial: Trial) -> Comparisons:
        comparisons = comparisons_of(trial, self.contrasts)
        if not comparisons.labels or np.abs(comparisons.weights.sum(1)).max() > ZERO_SUM:
            raise SpecificationError(
                "Odds ratios compare arms: there must be two, and a contrast's weights must sum to 0."
            )
        return comparisons

    def adjustment(self, trial: Trial) -> Sequence[ModelTerm]:
        formula, _ = analysis_formula(trial, self.adjust)
        return formula.terms

    def check(self, trial: Trial, outcome: Outcome) -> None:
        self._comparisons(trial)
        covariates(trial, self.adjust).regressions(self.visits(trial))
        if self.is_ordinal:
            doubt_order(trial)

    def _rows(self, trial: Trial) -> list[tuple[str, Label]]:
        """Return the term and arm of each estimate that the kernel gives at a visit."""
        compared = self.compared(trial)
        return [(name, arm) for name, term in self.terms.items() for arm in (trial.arms if term.per_arm else compared)]

    def estimates(self, imputed: Imputations, moves: Moves) -> Estimates:
        trial = imputed.trial
        response = self.response(imputed)
        visits = self.visits(trial)
        adjusted = covariates(trial, self.adjust)
        designs = [_visit_design(response, j, one) for j, one in zip(visits, adjusted.regressions(visits))]
        separables = [
            separable(adjusted.matrix, np.asarray(one.in_each_arm)[: len(trial.subjects)].swapaxes(0, 1), j)
            for j, one in zip(visits, designs)
        ]
        shared = LogisticInputs(
            visits=jax.tree.map(lambda *leaves: np.stack(leaves), *designs),
            covariate_levels=by_visit(separables, len(designs[0].z)),
            contrasts=self._comparisons(trial).weights,
            coding=response.coding,
            levels=response.levels,
        )
        subjects, columns = designs[0].z.shape
        predictions = 6 * len(trial.arms) * subjects
        information = 4 * (columns + (response.levels or 0)) * subjects
        fits = response.imputed.map(logistic_chunk, shared, moves, predictions + information)
        self._check_converged(trial, np.asarray(fits.converged))
        apart = self._levels_apart(trial, separables, np.asarray(fits.apart))

        rows = self._rows(trial)
        shown = [k for k, (term, _) in enumerate(rows) if term in self.reported]
        terms, arms = zip(*(rows[k] for k in shown))
        regression = f"regression of {response.words}"
        model = Note(
            f"{self.name} {regression} on {adjusted.words}",
            f"{COMPLETED} analysed by {self.name} regression, with terms for {adjusted.matrix.term_words(trial)}.",
        )
        return Estimates(
            title=f"{self.name.capitalize()} {regression}",
            words=adjusted.matrix.described(model, describe_comparisons(trial, self.contrasts), self.remark, apart),
            labels=at_each_visit(terms, arms, [trial.visits[j] for j in visits]),
            estimates=np.asarray(fits.estimates)[:, :, shown].reshape(imputed.count, -1),
            variances=np.asarray(fits.variances)[:, :, shown].reshape(imputed.count, -1),
            untouched=np.repeat([is_untouched(imputed, [j]) for j in visits], len(shown)),
            assumptions=response.imputed.assumptions,
        )

    def _check_converged(self, trial: Trial, converged: np.ndarray) -> None:
        """Refuse the visits at which any data set's fit failed. `converged` is by data set and visit."""
        problems = {
            visit: f" the regression has no finite estimate in {failed:,} of {len(converged):,} data sets: everyone in "
            "an arm has the same response, or the arm and covariates together predict some responses exactly"
            for visit, failed in enumerate((~converged).sum(0))
            if failed
        }
        self.refuse_visits(trial, problems, "Check how a response is defined, or use fewer covariates.")

    def _levels_apart(self, trial: Trial, separables: list[Separable], apart: np.ndarray) -> Note:
        """Warn of the levels that were set apart, which are by data set and visit, and return the note on them."""
        same = "the lowest response, or everyone the highest," if self.is_ordinal else "the same response"
        effect = "" if self.is_ordinal else "in the risks, the subjects at such a level have that response in every arm"
        notes = []
        for visit, levels, at_visit in zip(self.visits(trial), separables, apart.swapaxes(0, 1)):
            own = at_visit[:, : len(levels.names)]
            cause = f"at visit {show(trial.visits[visit])} everyone has {same}"
            levels.warn(f"the {self.name} regression", own, cause, effect)
            notes.append(levels.describe(own, cause, effect))
        return combined(*notes)


@dataclass(frozen=True, kw_only=True)
class BinaryRegression(OddsRegression):
    """Logistic regression, with standardised risks."""

    terms: ClassVar[Mapping[str, Term]] = common(RISK, LOG_ODDS_RATIO, RISK_DIFFERENCE)
    takes_failures: ClassVar[bool] = True
    is_ordinal: ClassVar[bool] = False
    name: ClassVar[str] = "logistic"
    remark: ClassVar[Note] = Note(
        "risks are standardised over all subjects",
        "Each arm's probability of response was standardised over the covariates of all subjects, and the arms were "
        f"compared by the difference in these probabilities ({GE}) and by the odds ratio.",
        cites=[GE],
    )

    effect: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.effect is not None:
            check_choice("effect", self.effect, (LOG_ODDS_RATIO, RISK_DIFFERENCE))
        elif self.margin:
            raise SpecificationError(
                f"A margin is on one scale. Say which with effect={LOG_ODDS_RATIO!r} or effect={RISK_DIFFERENCE!r}."
            )

    @property
    def reported(self) -> Mapping[str, Term]:
        return self.terms if self.effect is None else common(RISK, self.effect)
