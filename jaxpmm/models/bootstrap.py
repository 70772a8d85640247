"""Bootstrap samples of the subjects, for any model. A sample is a weight for each subject."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int, UInt8

from ..core import limits
from ..core.aliases import Label, Labels
from ..data.columns import per_subject
from ..data.labels import as_list
from ..data.read import find_column
from ..data.trial import Trial
from ..errors import DataError, FitError, show, warn
from ..runtime.padding import classes
from ..runtime.seeds import generator

Estimates = TypeVar("Estimates")  # arrays with a row for each sample
Refit = Callable[[np.ndarray], tuple[Estimates, np.ndarray]]  # from weights to the estimates, and which are sound

MOST_FAILED = 0.1  # of the bootstrap samples asked for
BYTES_PER_WEIGHT = 2.0  # one, and one more for the padded copy
SAMPLES_AT_ONCE = 4096  # bounds the 64-bit counts that are held before they are narrowed to bytes


class Fits(NamedTuple, Generic[Estimates]):
    """A fit for each of B resamples."""

    parameters: Estimates
    weights: UInt8[np.ndarray, "B N"]  # how often each subject is in each
    failed: int  # the samples that were replaced
    words: str  # for a result's notes


def check(trial: Trial, count: int, strata: Labels | None) -> None:
    """Refuse a bootstrap that is too large, or has faulty strata."""
    limits.check_held(BYTES_PER_WEIGHT * count * len(trial.subjects), f"{count:,} bootstrap samples", "Ask for fewer.")
    members_of_strata(trial, np.arange(len(trial.subjects)), strata)


def fits(
    trial: Trial,
    refit: Refit[Estimates],
    *,
    order: Int[np.ndarray, " N"],
    count: int,
    strata: Labels | None,
    seed: int,
    advice: str,
) -> Fits[Estimates]:
    """`count` fits, resampled within the arms and `strata`. The subjects take their random numbers in `order`."""
    rng = generator(seed, "resample")
    members = members_of_strata(trial, order, strata)
    parameters, weights, failed = until_sound(
        lambda wanted: _draw_weights(rng, members, wanted, len(trial.subjects)), refit, count, advice
    )
    stratified_by = ", ".join(map(str, [trial.roles.arm, *_columns(trial, strata)]))
    failures = f"{failed:,} more failed" if failed else "none failed"
    words = f"{count:,} bootstrap samples stratified by {stratified_by}; {failures}"
    return Fits(parameters=parameters, weights=weights, failed=failed, words=words)


def until_sound(
    draw: Callable[[int], np.ndarray], refit: Refit[Estimates], count: int, advice: str
) -> tuple[Estimates, np.ndarray, int]:
    """The estimates and weights of `count` samples, and how many could not be fitted and were replaced."""
    kept = []
    failed = 0
    wanted = count
    while wanted:
        weights = draw(wanted)
        parameters, sound = refit(weights)
        kept.append(jax.tree.map(lambda leaf, rows=sound: leaf[rows], (parameters, weights)))
        wanted = int((~sound).sum())
        failed += wanted
        if failed > max(MOST_FAILED * count, 1):
            raise FitError(
                f"{failed:,} bootstrap samples could not be fitted, more than {MOST_FAILED:.0%} of the {count:,} asked "
                f"for, so the rest would misstate the variance. {advice}"
            )
    if failed:
        warn(f"{failed:,} bootstrap samples could not be fitted and were replaced by new ones. {advice}")
    parameters, weights = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
    return parameters, weights, failed


def _draw_weights(
    rng: np.random.Generator, strata: list[np.ndarray], samples: int, subjects: int
) -> UInt8[np.ndarray, "samples subjects"]:
    """How often each subject is drawn, when each stratum is sampled with replacement to its own size."""
    weights = np.zeros((samples, subjects), np.uint8)
    for members in strata:
        chances = np.full(len(members), 1 / len(members))
        for start in range(0, samples, SAMPLES_AT_ONCE):
            size = min(SAMPLES_AT_ONCE, samples - start)
            weights[start : start + size, members] = rng.multinomial(len(members), chances, size)
    return weights


def _columns(trial: Trial, strata: Labels | None) -> list[Label]:
    return [] if strata is None else [find_column(trial.table, name) for name in as_list(strata)]


def members_of_strata(trial: Trial, order: Int[np.ndarray, " N"], strata: Labels | None) -> list[np.ndarray]:
    """The subjects in each combination of the arm and the columns, in this order."""
    codes = [_stratum(trial, column) for column in _columns(trial, strata)]
    _, stratum = classes(trial.arm, *codes)
    in_order = stratum[order]
    return [order[in_order == code] for code in pd.unique(in_order)]


def _stratum(trial: Trial, name: Label) -> Int[np.ndarray, " N"]:
    """A code for each subject's value in one column."""
    values = per_subject(trial.table[name], trial.row_subject, trial.subjects, "A stratum holds whole subjects.")
    codes, _ = pd.factorize(values)
    missing = codes < 0
    if missing.any():
        raise DataError(f"Stratum {show(name)} is missing for subject {trial.named(missing)}. Fill it in.")
    return codes
