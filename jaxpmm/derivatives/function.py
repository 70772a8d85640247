"""`differentiable`: what is checked and laid out on the host, and the call into the compiled program."""

import dataclasses
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..analysis import Default, check_draws, impute
from ..core.aliases import Label
from ..core.keywords import guarded
from ..data.labels import position
from ..errors import FitError, SpecificationError, holds_tracer, show_all
from ..imputation.deltas import Delta
from ..imputation.draws import Draws, needs_completed_data
from ..imputation.handlings import StrategyLike
from ..imputation.imputations import Imputations
from ..imputation.moves import DeltaLike, VaryingDelta, as_deltas, listed, resolve
from ..imputation.outcomes import Continuous
from ..inference.ancova import Ancova
from ..inference.estimates import is_untouched, rule_for
from ..inference.linear import MODEL, LinearForm
from ..models.formula.terms import Adjust
from ..models.visits import VisitLike, timepoints
from ..results.rules import Pooling
from ..results.terms import CONTRAST
from ..runtime.compiling import Static, compiled, is_traced
from ..runtime.padding import pad
from ..runtime.placement import Placement, fetch, place
from ..sensitivity.quadratic import Point
from ..sensitivity.surface import at_one_visit
from .deltas import on_cells, stand_in
from .float64_primitive import Arrays, Constants, Mask, chosen, merged, opposite, sealed_call
from .outcomes import observed_outcomes
from .program import RULES, Batch, Contrast, Program, Varying
from .strategies import laid_out

USE_SMOOTH = "For derivatives in the deltas, use surface(...).smooth(...)."
CPU_IMPUTATIONS = 128  # the most in a chunk: a backward pass or a vmap multiplies what must stay in the cache
# How many times an imputation's working memory a chunk is given, for a backward pass and for a vmap.
CPU_HEADROOM = 4
ACCELERATOR_HEADROOM = 32
SUBJECT_VECTORS = 4  # what an ANCOVA holds for each subject, besides a weighted design

pooled_point = compiled(Program.point)


class Differentiable:
    """Imputation, ANCOVA and pooling as a pure function, from `differentiable`. Call it with a strategy and deltas.

    Args:
        draws: The draws, from `fit`.
        analysis: The ANCOVA, at one timepoint.
        arm: The contrast's label, or None if there is only one.
        seed: The seed of the imputations' random numbers, or None for the fit's.
    """

    def __init__(self, draws: Draws, analysis: Ancova, arm: Label, seed: int | None) -> None:
        self._draws = draws
        self._analysis = analysis
        self._where = place(exact=True, single=True)
        imputed = impute(draws, seed=seed)
        self._seed = imputed.seed
        _check_smooth(imputed)
        if analysis.by is not None and analysis.subgroup is None:
            raise SpecificationError(f"The function is for one subgroup of {analysis.by}. Choose it with subgroup=.")
        analysis.check_imputed(imputed)
        form = self._form(imputed)
        self._row = _row_of(form, arm)
        self._arm = form.rows.arm[self._row]
        self._rule = self._pooling(imputed, form)
        parameters = jax.tree.map(lambda leaf: _kept_or_fetched(leaf, self._where), draws.parameters)
        self._batch = self._where.share(Batch(parameters=parameters, bits=imputed.bits, weights=draws.weights))

    @property
    def y(self) -> np.ndarray:
        """The outcomes as they are analysed, subjects by visits in the trial's order, with NaN where one is not."""
        return self._draws.trial.y.copy()

    def __repr__(self) -> str:
        trial = self._draws.trial
        return (
            f"<differentiable ANCOVA of {trial.roles.outcome}: {self._arm}, {trial.roles.visit} {self._analysis.visit}>"
        )

    @guarded
    def __call__(
        self,
        strategy: StrategyLike | Default = Default.AS_FITTED,
        delta: DeltaLike = None,
        *,
        y: ArrayLike | None = None,
    ) -> Point:
        """Impute, analyse and pool.

        Args:
            strategy: What happens after an event, as in `impute`. The parameters of any `Strategy` in it may be traced.
            delta: A delta or a list of them. The shift, lag and scale of a `Delta` may be traced.
            y: Values to use for the observed outcomes, shaped as the attribute `y`, with the draws held as they are.
                Its other cells are not read.

        Returns:
            The estimate, se, df, lower, upper, statistic and p, worked out in float64. They are NumPy's float64 if
            nothing is traced, and else have the dtype of what is.
        """
        if holds_tracer(y):
            y = jnp.asarray(y)  # it may be a list of rows
        with jax.core.eval_context():  # the host's work is done now, even under the user's jit
            program = self._program(strategy, delta, y)
            if not is_traced(program):
                return _checked(fetch(self._where.run(pooled_point, self._where.share(program))))
            static, arrays = pooled_point.split((program,))
            traced = tuple(is_traced(array) for array in arrays)
            on_device = self._where.share(chosen(arrays, opposite(traced)))
            constants = Constants(arrays=cast(Arrays, on_device), where=self._where)
        operands = [jnp.asarray(array, array.dtype) for array in chosen(arrays, traced)]  # no longer weakly typed
        function = Flat(static=static, traced=traced, dtype=_result_dtype(operands))
        return Point._make(sealed_call(function, constants, operands))

    def _program(self, strategy: StrategyLike | Default, delta: DeltaLike, y: ArrayLike | None) -> Program:
        imputed, handling = laid_out(self._draws, strategy, self._seed)
        if imputed.trial.failures.any():
            self._analysis.check_imputed(imputed)  # which refuses a composite that has no value
        given: list[Delta | VaryingDelta] = listed(delta)
        moves = resolve(imputed, [stand_in(item) if isinstance(item, Delta) else item for item in given])
        varying = None
        if moves.amounts is not None:
            _check_varying([item for item in given if isinstance(item, VaryingDelta)], y)
            varying = Varying(directions=moves.directions[1:], amounts=moves.amounts[:, 1:])
        contrast = self._contrast(imputed)
        return Program(
            imputer=imputed.imputer,
            centre=pad(imputed.centre, imputed.cells),
            scale=np.asarray(imputed.scale, float),
            deltas=tuple(on_cells(imputed, item) for item in given if isinstance(item, Delta)),
            varying=varying,
            observed=observed_outcomes(imputed, handling, y),
            contrast=contrast,
            batch=self._batch,
            rule=self._rule,
            hypothesis=self._analysis.hypothesis,
            repeats=self._draws.method.repeats,
            chunk_sets=self._chunk_sets(imputed, contrast),
        )

    def _form(self, imputed: Imputations) -> LinearForm:
        """Return the ANCOVA's form with a row for every subject, so that any outcome can change."""
        analysis = self._analysis
        by_subject = dataclasses.replace(analysis, vcov="hc0") if analysis.vcov == MODEL else analysis
        form = by_subject.linear_form(imputed)
        if form is None:
            raise SpecificationError(
                "The ANCOVA reads baselines that are drawn anew in each data set, and cannot be traced. Give the trial "
                f"fill=['baseline'], or leave the baseline out of adjust=. {USE_SMOOTH}"
            )
        return form

    def _contrast(self, imputed: Imputations) -> Contrast:
        form = self._form(imputed)
        term = form.rows.weights[self._row]
        (timepoint,) = timepoints(imputed.trial, self._analysis.visit)
        per_square = np.asarray(term @ form.spread[0] @ term / form.df)
        return Contrast(
            design=jax.tree.map(lambda stacked: stacked[0], form.design),
            term=term,
            fixed=np.asarray(term @ form.fixed[0]),
            visit_weights=timepoint.weights,
            per_square=per_square if self._analysis.vcov == MODEL else None,
        )

    def _pooling(self, imputed: Imputations, form: LinearForm) -> Pooling:
        analysis = self._analysis
        rule = rule_for(imputed, form.df, analysis.df_form, is_untouched(imputed, analysis.visits(imputed.trial)))
        if type(rule) not in RULES:
            raise SpecificationError(f"The pooling rule {type(rule).__name__} cannot be traced. {USE_SMOOTH}")
        if rule.percentile:
            analysis.hypothesis.check_resamples(imputed.count - 1)
        return rule

    def _chunk_sets(self, imputed: Imputations, contrast: Contrast) -> int:
        draws = self._draws
        design = contrast.design
        workspace = imputed.floats + SUBJECT_VECTORS * (design.known if draws.weights is None else design.q).size
        if self._where.on_cpu:
            size = self._where.chunk(CPU_HEADROOM * workspace, CPU_IMPUTATIONS)
        else:
            size = self._where.chunk(ACCELERATOR_HEADROOM * workspace)
        return int(np.clip(size // draws.method.repeats, 1, draws.size))


@dataclass(frozen=True)
class Flat:
    """A program as a function of its arrays, of which the `traced` come from the user's transform."""

    static: Static
    traced: Mask
    dtype: np.dtype  # of the results

    def __call__(self, constants: Arrays, operands: Arrays) -> Arrays:
        widened = [array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array for array in operands]
        point = pooled_point.flat(self.static, merged(self.traced, widened, constants))
        return [jnp.asarray(field, self.dtype) for field in point]


def _result_dtype(operands: Arrays) -> np.dtype:
    """Return the type of the widest traced float, and at least float32; or JAX's default if only integers are
    traced."""
    workspace = [array.dtype for array in operands if jnp.issubdtype(array.dtype, jnp.floating)]
    return jnp.result_type(np.float32, *workspace) if workspace else jnp.result_type(float)


def _kept_or_fetched(leaf: np.ndarray | jax.Array, placement: Placement) -> np.ndarray | jax.Array:
    """Return the draws for the program. Draws that are on the device already, in float64, stay there."""
    is_there = isinstance(leaf, jax.Array) and leaf.devices() == set(placement.devices) and leaf.dtype == np.float64
    return leaf if is_there else fetch(leaf)


def _check_smooth(imputed: Imputations) -> None:
    if imputed.draws.method.integrates:
        raise needs_completed_data("differentiable()")
    if not (isinstance(imputed.outcome, Continuous) and imputed.imputer.linear):
        raise SpecificationError(
            "Imputations that are categorical, bounded, rounded or matched move in steps, so they cannot be "
            f"differentiated. {USE_SMOOTH}"
        )


def _check_varying(varying: list[VaryingDelta], y: object) -> None:
    if y is not None and any(delta.units == "sd" for item in varying for delta in as_deltas(item.deltas)):
        raise SpecificationError("A VaryingDelta in units='sd' cannot follow y=. Give it in the outcome's units.")


def _row_of(form: LinearForm, arm: Label) -> int:
    rows = [row for row, term in enumerate(form.rows.term) if term == CONTRAST]
    choices = [form.rows.arm[row] for row in rows]
    if arm is not None:
        return rows[position("contrast", arm, choices)]
    if len(rows) != 1:
        raise SpecificationError(f"Choose the contrast with arm=. The choices are: {show_all(choices) or 'none'}.")
    return rows[0]


def _checked(point: Point) -> Point:
    if not (np.isfinite(point.estimate) and 0 < point.se < np.inf):
        raise FitError(
            "The analysis has no finite estimate and variance. Use fewer covariates or merge small levels, and check "
            "the deltas and any strategy of your own."
        )
    return Point._make(field[()] for field in point)


@guarded
def differentiable(
    draws: Draws,
    adjust: Adjust = None,
    *,
    arm: Label = None,
    visit: VisitLike = None,
    seed: int | None = None,
    **options: object,
) -> Differentiable:
    """Make imputation, ANCOVA and pooling as one pure function, for `jax.jit`, `vmap`, `grad` and `hessian`.

    Args:
        draws: The draws, from `fit`.
        adjust: The ANCOVA's covariates, as a formula or a list of columns. The default is the baseline.
        arm: The arm that is compared with the reference, or the label of one of `contrasts`. It can be left out if
            there is only one.
        visit: The visit to analyse, or an `Average` or `OverVisits`. The default is the last.
        seed: The seed of the imputations' random numbers. The default is the fit's.
        **options: Those of `ancova`: change, weights, contrasts, level, alternative, margin, df, vcov, by and subgroup.

    Returns:
        A function of a strategy, deltas and the observed outcomes, which gives what `impute` and `ancova` would.

    Example:
        >>> import jax
        >>> analysis = pmm.differentiable(pmm.fit(pmm.example_trial(), seed=1))
        >>> slope = jax.grad(lambda k0: analysis(pmm.Causal(k0)).p)(0.5)
        >>> bool(slope < 0)  # the more of the benefit is kept, the smaller is p
        True
    """
    check_draws(draws)
    analysis = at_one_visit(draws.trial, Ancova, visit, {"adjust": adjust, **options}, draws.method)
    assert isinstance(analysis, Ancova)
    with jax.core.eval_context():
        return Differentiable(draws, analysis, arm, seed)
