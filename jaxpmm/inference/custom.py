"""The user's own function of every completed data set, pooled."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core.aliases import Label, Labels
from ..core.keywords import guarded
from ..data.covariates import long_frame
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, check_flag, show, warn
from ..imputation.derived_columns import conversions
from ..imputation.imputations import Imputations
from ..imputation.methods import Method
from ..imputation.moves import DeltaLike, Moves
from ..kernels.arrays import Array
from ..kernels.conditional import spread_cells
from ..results.result import extended
from ..results.rules import DF_FORMS
from ..results.terms import Term
from ..runtime.compiling import compiled
from ..runtime.placement import settings
from .base import Analysis
from .choosing import run_verb, verb_of
from .estimates import Estimates, is_untouched
from .gathering import check_complete_df, gather
from .pool import Levels, Pooled, factor_levels

COPIES = 16  # of the outcomes that a user's function is guessed to hold at once
EMPTIER = 2  # a column that is empty so many times as often in the imputed rows is likely to come from the outcome


class CustomOutputs(NamedTuple):
    """By data set."""

    estimates: Sequence[ArrayLike] | Array
    errors: Sequence[ArrayLike] | Array  # standard errors, or covariance matrices
    complete_df: float
    data: pd.DataFrame | None = None  # one data set, as the function's model had it


class CustomInputs(NamedTuple):
    function: Callable[..., object]
    y: Array  # with each imputed cell at its centre
    cell: Array
    scale: Array
    scores: Array | None


def _pair(returned: object) -> tuple[ArrayLike, ArrayLike]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise SpecificationError("The function must return a pair: the estimates, and their errors or covariance.")
    return returned[0], returned[1]


def _words_in(function: object, returned: object) -> set[str]:
    """Collect the names that a function may use for columns: those in its code, and in its model's formula."""
    code = getattr(function, "__code__", None)
    texts = [
        getattr(getattr(returned, "model", None), "formula", ""),
        *(code.co_names + code.co_consts if code else ()),
    ]
    return {word for text in texts if isinstance(text, str) for word in [text, *re.findall(r"\w+", text)]}


def _warn_of_stale_columns(frame: pd.DataFrame, trial: Trial, used: set[str]) -> None:
    """Warn of a column that the function uses, and that does not follow the outcome where that was filled in."""
    subject = pd.Index(trial.subjects).get_indexer(frame.get("original_subject", frame[trial.roles.subject]))
    cell = subject, frame[trial.roles.visit].map(trial.visits.index).to_numpy(int)
    filled = ~trial.observed[cell]
    unused = (trial.set_aside | trial.replaced)[cell]
    advice = f"Only {show(trial.roles.outcome)} is imputed. Derive the column from it within the function."
    derived = conversions(trial)
    for name in trial.table.columns:
        if name not in used or name not in frame or name in trial.roles or not filled.any():
            continue
        empty = frame[name].isna().to_numpy()
        if empty[filled].mean() > EMPTIER * empty[~filled].sum() / max(1, (~filled).sum()):
            warn(
                f"The function uses {show(name)}, which is empty in {(empty & filled).sum():,} of the {filled.sum():,} "
                f"imputed rows, so they may drop out of the analysis. {advice}"
            )
        elif (unused & ~empty).any() and name not in derived and _follows_outcome(trial, name):
            warn(
                f"The function uses {show(name)}, which keeps its recorded value in {(unused & ~empty).sum():,} rows "
                f"whose outcome was set aside or replaced. {advice}"
            )


def _follows_outcome(trial: Trial, name: Label) -> bool:
    """Say whether a column varies between the subjects of a visit, and between the visits of a subject."""
    table = trial.table
    by = (table[trial.roles.subject], table[trial.roles.visit])
    return all((table[name].groupby(groups, observed=True).nunique() > 1).any() for groups in by)


@compiled
def custom_chunk(shared: CustomInputs, values: jax.Array, weights: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    def one(cells: jax.Array, weight: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        outcomes = shared.y + shared.scale * spread_cells(cells, shared.cell)
        if shared.scores is not None:
            outcomes = shared.scores[outcomes.astype(int)]
        arguments = [outcomes] if weight is None else [outcomes, weight[: len(outcomes)]]
        estimates, errors = _pair(shared.function(*arguments))
        return jnp.asarray(estimates), jnp.asarray(errors)

    return jax.vmap(one)(values, weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointEstimates(Estimates):
    covariances: np.ndarray | None
    levels: Levels


@dataclass(frozen=True, kw_only=True)
class Custom(Analysis):
    """`custom` describes the options. It has no name in plans, which hold no code."""

    terms: ClassVar[Mapping[str, Term]] = {}  # the function names its own

    function: Callable[..., object]
    vmap: bool = False
    names: Sequence[Label] | None = None
    complete_df: float | None = None
    linear: bool = False  # type: ignore[misc]  # an option here, since only the user knows
    df: str = "barnard-rubin"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("vmap", self.vmap)
        check_choice("df", self.df, DF_FORMS)
        if not callable(self.function):
            raise SpecificationError(f"The analysis must be a function, not a {type(self.function).__name__}.")
        if self.complete_df is not None:
            check_complete_df(self.complete_df)

    @property
    def df_form(self) -> str:
        return self.df

    def null(self, terms: Sequence[Label]) -> np.ndarray:
        return np.full(len(terms), self.margin)

    def check_method(self, method: Method) -> None:
        if not (method.random or self.linear):
            raise SpecificationError(
                "CondMean is valid only for estimates that are linear in the outcomes. Pass linear=True if yours are, "
                "or else use BMLMI."
            )

    def _on_arrays(self, imputed: Imputations, moves: Moves) -> CustomOutputs:
        y, cell = imputed.grid()
        visits = self.visits(imputed.trial)
        is_one_visit = self.visit is not None and not pd.api.types.is_list_like(self.visit)
        columns = visits[0] if is_one_visit else visits
        shared = CustomInputs(
            # A new wrapper is traced anew, so a function whose globals have changed never runs stale code.
            function=functools.partial(self.function),
            y=y[:, columns],
            cell=cell[:, columns],
            scale=np.asarray(imputed.scale, float),
            scores=imputed.outcome.scores,
        )
        with settings(threads=1):  # see kernels/lapack.py
            estimates, errors = imputed.map(custom_chunk, shared, moves, COPIES * y.size)
        return CustomOutputs(estimates=estimates, errors=errors, complete_df=np.inf)

    def _on_frames(self, imputed: Imputations, moves: Moves) -> CustomOutputs:
        trial = imputed.trial
        template = long_frame(trial)
        wanted = [trial.visits[j] for j in self.visits(trial)]
        pairs = []
        complete_df = np.inf
        for number, y in imputed.completed(moves, imputed.count):
            frame = imputed.frame(template, number, y[None])
            frame = frame[frame[trial.roles.visit].isin(wanted)].reset_index(drop=True)
            # A formula takes the first category as its reference, and would otherwise sort the labels.
            frame[trial.roles.arm] = pd.Categorical(frame[trial.roles.arm].astype(object), trial.arms, ordered=True)
            frame[trial.roles.visit] = pd.Categorical(frame[trial.roles.visit].astype(object), wanted, ordered=True)
            returned = self.function(frame)
            if not number:
                _warn_of_stale_columns(frame, imputed.trial, _words_in(self.function, returned))
            if hasattr(returned, "cov_params") and hasattr(returned, "params"):  # a fitted statsmodels model
                if getattr(returned, "use_t", False):
                    complete_df = min(complete_df, getattr(returned, "df_resid", np.inf))
                fitted = getattr(getattr(getattr(returned, "model", None), "data", None), "frame", None)
                frame = fitted if isinstance(fitted, pd.DataFrame) else frame
                returned = (returned.params, returned.cov_params())
            pairs.append(_pair(returned))
        estimates, errors = zip(*pairs)
        return CustomOutputs(estimates=estimates, errors=errors, complete_df=complete_df, data=frame)

    def estimates(self, imputed: Imputations, moves: Moves) -> JointEstimates:
        outputs = self._on_arrays(imputed, moves) if self.vmap else self._on_frames(imputed, moves)
        if np.ndim(outputs.errors[0]) == 2:
            given = gather(outputs.estimates, se=None, covariances=outputs.errors, names=self.names)
        else:
            given = gather(outputs.estimates, se=outputs.errors, covariances=None, names=self.names)
        complete_df = outputs.complete_df if self.complete_df is None else self.complete_df
        check_complete_df(complete_df)
        visits = self.visits(imputed.trial)
        return JointEstimates(
            title=f"Own analysis of {imputed.outcome.name}",
            words=f"the function {getattr(self.function, '__name__', type(self.function).__name__)}",
            labels={"term": given.names},
            estimates=given.estimates,
            variances=given.variances,
            covariances=given.covariances,
            levels={} if outputs.data is None else factor_levels(given.names, outputs.data),
            complete_df=complete_df,
            untouched=[is_untouched(imputed, visits if len(visits) == 1 else None)] * len(given.names),
        )

    def _pooled(self, estimates: Estimates, imputed: Imputations, moves: Moves) -> Pooled:
        assert isinstance(estimates, JointEstimates)
        result = super()._pooled(estimates, imputed, moves)
        by_rubin = not imputed.draws.method.weighted
        covariances = estimates.covariances if by_rubin else None
        complete_df = np.inf if self.df_form == "rubin" else float(np.min(estimates.complete_df))
        return extended(
            result,
            Pooled,
            estimates=estimates.estimates,
            covariances=covariances,
            levels=estimates.levels,
            complete_df=complete_df,
        )


@verb_of(Custom)
@guarded
def custom(
    imputed: Imputations,
    function: Callable[..., object],
    delta: DeltaLike = None,
    *,
    vmap: bool = False,
    visit: Labels = None,
    names: Sequence[Label] | None = None,
    complete_df: float | None = None,
    linear: bool = False,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
    df: str = "barnard-rubin",
) -> Pooled:
    """Pool a function of each completed data set, by the method's own rule.

    Args:
        imputed: The imputations, from `impute`.
        function: It takes a long DataFrame and returns a fitted statsmodels model, or a pair: the estimates, and their
            standard errors or covariance. The arms and visits are ordered categories, with the reference first.
        delta: A `Delta` or `VaryingDelta`, or a list of them, to apply first.
        vmap: True if `function` is a JAX function of the outcomes, as `trial.y` holds them. Under CondMean and BMLMI
            it then takes the subjects' weights too.
        visit: The visit or visits to keep. With `vmap`, one visit makes the outcomes a vector.
        names: The names of the estimates.
        complete_df: One analysis's degrees of freedom. The default is the statsmodels model's, or else infinite.
        linear: Your word that the estimates are linear in the outcomes, which CondMean needs.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What each estimate is tested against.
        df: The degrees of freedom under Rubin's rules: "barnard-rubin" or "rubin".

    Returns:
        A result with a row for each estimate.

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), method=pmm.Bayes(20)))
        >>> result = pmm.custom(imputed, lambda data: (data.change.mean(), data.change.sem()), visit=8, names=["mean"])
        >>> print(f"{result.contrast().estimate:.0f}")
        -6
    """
    result = run_verb(Custom, **locals())
    assert isinstance(result, Pooled)
    return result
