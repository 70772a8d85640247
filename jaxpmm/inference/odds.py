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
from ..errors import FitError, SpecificationError, check_choice, show
from ..imputation.imputations import Imputations
from ..imputation.moves import Moves
from ..imputation.outcomes import Outcome
from ..kernels import logistic as kernel
from ..kernels.arrays import Array
from ..kernels.conditional import spread_cells
from ..kernels.linalg import solve_lower, take
from ..kernels.newton import Derivatives, Mode, newton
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
from ..text.notes import Note
from .base import Analysis
from .congenial import ModelTerm
from .estimates import COMPLETED, Estimates, at_each_visit, is_untouched
from .response import Coding, Response

ZERO_SUM = 1e-9  # how near to zero a contrast's weights must sum


class VisitDesign(NamedTuple):
    y: Float[Array, "*visits N"]  # zero where missing
    cell: Int[Array, "*visits N"]
    z: Float[Array, "*visits N P"]  # orthogonal columns, of which the first is constant
    in_each_arm: Float[Array, "*visits N A P"]  # z with everyone in each arm
    present: Float[Array, "*visits N"]  # 1, or 0 for padding


class LogisticInputs(NamedTuple):
    visits: VisitDesign
    contrasts: Float[Array, "C A"]
    coding: Coding
    levels: int | None  # of an ordinal response


class LogisticFit(NamedTuple):
    estimates: jax.Array
    variances: jax.Array
    converged: jax.Array


def _with_variance(mode: Mode, estimates: jax.Array, gradients: jax.Array) -> LogisticFit:
    """Return the delta method: g' I^-1 g for each estimate's gradient g."""
    whitened = jax.vmap(solve_lower, (None, 0))(mode.root, gradients)
    return LogisticFit(estimates=estimates, variances=jnp.sum(whitened**2, 1), converged=jnp.asarray(mode.converged))


def _binary(visit: VisitDesign, y: Array, weight: Array, contrasts: Array) -> LogisticFit:
    """Estimate standardised risks, then log odds ratios, then risk differences."""
    mode = newton(lambda theta: kernel.nominal(theta, visit.z, y, weight), jnp.zeros_like(visit.z[0]))
    share = weight / weight.sum()
    p = jax.nn.sigmoid(visit.in_each_arm @ mode.theta)
    risk = share @ p
    risk_gradient = jnp.einsum("n,na,nap->ap", share, p * (1 - p), visit.in_each_arm)
    odds_rows = contrasts @ jnp.tensordot(share, visit.in_each_arm, 1)
    estimates = jnp.concatenate([risk, odds_rows @ mode.theta, contrasts @ risk])
    return _with_variance(mode, estimates, jnp.vstack([risk_gradient, odds_rows, contrasts @ risk_gradient]))


def _ordinal(visit: VisitDesign, y: Array, weight: Array, contrasts: Array, levels: int) -> LogisticFit:
    """Estimate log odds ratios of a higher level."""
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
        return value, gradient, information + jnp.diag(unused)

    mode = newton(derivatives, start)
    by_arm = jnp.tensordot(weight / weight.sum(), visit.in_each_arm[..., 1:], 1)
    odds_rows = jnp.pad(contrasts @ by_arm, ((0, 0), (levels - 1, 0)))
    return _with_variance(mode, odds_rows @ mode.theta, odds_rows)


@compiled
def logistic_chunk(shared: LogisticInputs, values: jax.Array, weights: jax.Array | None) -> LogisticFit:
    """Fit a chunk. The results are by imputation, visit and row."""
    responses = shared.coding.of(values)

    def one(visit: VisitDesign, cells: jax.Array, resampled: jax.Array | None) -> LogisticFit:
        y = visit.y + spread_cells(cells, visit.cell)
        weight = visit.present if resampled is None else resampled
        if shared.levels is None:
            return _binary(visit, y, weight, shared.contrasts)
        return _ordinal(visit, y, weight, shared.contrasts, shared.levels)

    fits = jax.lax.map(lambda visit: jax.vmap(one, (None, 0, 0))(visit, responses, weights), shared.visits)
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
class OddsRegression(Analysis):
    """A subclass says what the response is."""

    name: ClassVar[str]  # in a title
    remark: ClassVar[Note]  # on how to read the result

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
        shared = LogisticInputs(
            visits=jax.tree.map(lambda *leaves: np.stack(leaves), *designs),
            contrasts=self._comparisons(trial).weights,
            coding=response.coding,
            levels=response.levels,
        )
        subjects, columns = designs[0].z.shape
        predictions = 6 * len(trial.arms) * subjects
        information = 4 * (columns + (response.levels or 0)) * subjects
        fits = response.imputed.map(logistic_chunk, shared, moves, predictions + information)
        for visit, converged in zip(visits, np.asarray(fits.converged).T):
            _check_converged(trial.visits[visit], converged)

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
            words=adjusted.matrix.described(model, describe_comparisons(trial, self.contrasts), self.remark),
            labels=at_each_visit(terms, arms, [trial.visits[j] for j in visits]),
            estimates=np.asarray(fits.estimates)[:, :, shown].reshape(imputed.count, -1),
            variances=np.asarray(fits.variances)[:, :, shown].reshape(imputed.count, -1),
            untouched=np.repeat([is_untouched(imputed, [j]) for j in visits], len(shown)),
            assumptions=response.imputed.assumptions,
        )


def _check_converged(visit: Label, converged: np.ndarray) -> None:
    if not converged.all():
        raise FitError(
            f"At visit {show(visit)} the regression has no finite estimate in {(~converged).sum():,} of "
            f"{len(converged):,} data sets: everyone in an arm, or at a level of a covariate, has the same response. "
            "Choose other visits with visit=, or merge small levels."
        )


@dataclass(frozen=True, kw_only=True)
class BinaryRegression(OddsRegression):
    """Logistic regression, with standardised risks."""

    terms: ClassVar[Mapping[str, Term]] = common(RISK, LOG_ODDS_RATIO, RISK_DIFFERENCE)
    takes_failures: ClassVar[bool] = True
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
