"""An imputation model must hold what the analysis adjusts for.

If drop-out depends on a covariate that the model lacks, the imputations are wrong even under MAR, and adjusting for it
afterwards does not mend them.
"""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ..core.aliases import Label
from ..data.followup import FollowUp
from ..data.trial import Trial
from ..errors import PmmError, quiet, warn
from ..imputation.handlings import StrategyLike
from ..imputation.methods import Method
from ..models.formula.parsing import Factor
from ..models.formula.variables import column_for, variable
from ..models.model import Model

ModelTerm: TypeAlias = tuple[Factor, ...]

FEW = 5  # a level with fewer outcomes at some visit gets one coefficient for all visits


def _names(tree: object) -> Iterator[str]:
    """Return the columns in a factor's expression."""
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, tuple):
        for argument in tree[1:]:
            yield from _names(argument)


def _columns(trial: Trial, term: ModelTerm) -> frozenset[Label]:
    return frozenset(column_for(trial, name) for factor in term for name in _names(factor.tree))


def without_visit(trial: Trial, terms: Sequence[ModelTerm]) -> list[ModelTerm]:
    """Return the terms of a model over all visits, as an analysis of one visit has them."""
    only_visit = {trial.roles.visit}
    reduced = [tuple(factor for factor in term if _columns(trial, (factor,)) != only_visit) for term in terms]
    return list(dict.fromkeys(reduced))


def lacking(trial: Trial, model: Model, method: Method, wanted: Sequence[ModelTerm]) -> list[ModelTerm]:
    """Return those of the analysis's terms whose columns no one term of the imputation model has."""
    if not method.has_model:
        return []
    present = [_columns(trial, term) for term in method.formula(trial, model).terms]
    always = {trial.roles.baseline} if model.joint_baseline else set()
    covariates = [term for term in wanted if _columns(trial, term) - {trial.roles.arm, *always}]
    return [term for term in covariates if not any(_columns(trial, term) - always <= own for own in present)]


def _quoted(name: Label) -> str:
    return str(name) if re.fullmatch(r"[^\W\d]\w*", str(name)) else f"`{name}`"


def _text(term: ModelTerm) -> str:
    """Write a term as a formula has it. An expression's name is its own text."""
    is_column = [isinstance(factor.tree, str) and factor.name == factor.tree for factor in term]
    return ":".join(_quoted(factor.name) if plain else factor.name for factor, plain in zip(term, is_column))


def warn_of_lacking(trial: Trial, model: Model, method: Method, wanted: Sequence[ModelTerm]) -> None:
    terms = [] if trial.observed.all() else lacking(trial, model, method, wanted)
    if terms:
        warn(
            f"The analysis uses {', '.join(map(_text, terms))}, which the imputation model lacks. The result can be "
            "badly biased if the outcome or drop-out depends on it. Add it to the model that you fit."
        )


def _has_few(trial: Trial, term: ModelTerm) -> bool:
    """Say whether some cell of the term's categorical factors has few outcomes at some visit."""
    variables = [variable(trial, factor, joint_baseline=False) for factor in term]
    codes = [
        np.broadcast_to(covariate.values, trial.y.shape) for covariate in variables if covariate.levels is not None
    ]
    if not codes:
        return False
    _, cell = np.unique(np.nan_to_num(np.stack(codes, -1), nan=-1).reshape(-1, len(codes)), axis=0, return_inverse=True)
    counts = np.zeros((cell.max() + 1, len(trial.visits)))
    np.add.at(counts, (cell.reshape(trial.y.shape), np.arange(len(trial.visits))), trial.observed)
    return bool(counts.min() < FEW)


def with_covariates(
    trial: Trial, model: Model, method: Method, strategy: StrategyLike, wanted: Sequence[ModelTerm]
) -> Model:
    """Return a model whose mean the user left to its default, with the analysis's terms added to that.

    Each is crossed with the visit, as an analysis at each visit has it, if the data can bear that. If they cannot bear
    the terms at all, the model is returned as it was, and the analysis warns.
    """
    terms = [] if model.mean is not None else lacking(trial, model, method, wanted)
    if not terms:
        return model
    roles = trial.roles
    own = [roles.arm] if roles.baseline is None or model.joint_baseline else [roles.baseline, roles.arm]
    by_visit = "" if isinstance(trial, FollowUp) else f"*{_quoted(roles.visit)}"
    default = [f"{_quoted(column)}{by_visit}" for column in own]
    with quiet():  # the fit gives these warnings
        crossed = [_text(term) if _has_few(trial, term) else f"{_text(term)}{by_visit}" for term in terms]
        for added in (crossed, [_text(term) for term in terms]):
            candidate = dataclasses.replace(model, mean=" + ".join([*default, *added]))
            try:
                method.check(trial, candidate, strategy)
            except PmmError:
                continue
            return model if lacking(trial, candidate, method, terms) else candidate
    return model
