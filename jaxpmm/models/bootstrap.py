"""Bootstrap and jackknife samples of the subjects, for any model. A sample is a weight for each subject."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, UInt8

from ..core import limits
from ..core.aliases import Label, Labels
from ..data.columns import per_subject
from ..data.labels import as_list
from ..data.read import find_column
from ..data.trial import Trial
from ..data.wording import column_words
from ..errors import DataError, FitError, SpecificationError, show, warn
from ..runtime.padding import classes
from ..runtime.seeds import generator
from ..text.notes import Note
from ..text.phrases import counted, series

Estimates = TypeVar("Estimates")  # arrays with a row for each sample
Refit = Callable[[np.ndarray], tuple[Estimates, np.ndarray]]  # from weights to the estimates, and which are sound

MOST_FAILED = 0.1  # of the bootstrap samples asked for
BYTES_PER_WEIGHT = 2.0  # one, and one more for the padded copy
# A subject is absent from a quarter or more of the bootstrap samples. If every fit needs them, then among this many
# samples too many are sure to fail.
SURE_TO_FAIL = 100
KEEP_LEVELS = "Or keep small levels in every sample: strata=."
MOST_STRATA = 0.2  # for each subject; H strata take about H / N off a variance, so this takes 10% off a standard error
SAMPLES_AT_ONCE = 4096  # bounds the 64-bit counts that are held before they are narrowed to bytes


class Fits(NamedTuple, Generic[Estimates]):
    """A fit for each of B resamples."""

    parameters: Estimates
    weights: UInt8[np.ndarray, "B N"]  # how often each subject is in each
    failed: int  # the samples that were replaced
    words: Note  # the samples; its prose is a phrase


def check(trial: Trial, count: int, strata: Labels | None, indispensable: Bool[np.ndarray, " N"], advice: str) -> None:
    """Refuse a bootstrap that is too large, has faulty strata, or must lose a coefficient in too many samples."""
    subjects = len(trial.subjects)
    limits.check_held(BYTES_PER_WEIGHT * count * subjects, f"{count:,} bootstrap samples", "Ask for fewer.")
    can_be_absent = np.zeros(subjects, bool)
    groups = _members_of_strata(trial, np.arange(subjects), strata)
    for members in groups:
        can_be_absent[members] = len(members) > 1
    alone = indispensable & can_be_absent
    if count >= SURE_TO_FAIL and alone.any():
        raise FitError(
            f"More than {MOST_FAILED:.0%} of the bootstrap samples could not be fitted, since they would lack subject "
            f"{trial.named(alone)}, who alone determines a coefficient. {advice} {KEEP_LEVELS}"
        )
    if len(groups) > max(MOST_STRATA * subjects, len(trial.arms)):
        warn(
            f"The arm and strata={as_list(strata)} divide {subjects:,} subjects into {len(groups):,} strata, so the "
            f"variance between bootstrap samples is about {len(groups) / subjects:.0%} too small. Use fewer columns in "
            "strata=, or merge their levels."
        )


def check_jackknife(trial: Trial, indispensable: Bool[np.ndarray, " N"], advice: str) -> None:
    """Refuse a jackknife that is too large, or one of whose samples must lose a coefficient."""
    count = len(trial.subjects)
    limits.check_held(BYTES_PER_WEIGHT * count**2, f"A jackknife of {count:,} subjects", "Use resample='bootstrap'.")
    if indispensable.any():
        raise FitError(
            f"The model cannot be fitted without subject {trial.named(indispensable)}, who alone determines a "
            f"coefficient, and the jackknife needs every fit. {advice}"
        )


def as_weights(trial: Trial, given: np.ndarray) -> UInt8[np.ndarray, "B N"]:
    """Check a user's resamples, and return them as bytes."""
    given = np.asarray(given)
    count = len(trial.subjects)
    if given.shape[1:] != (count,) or not np.isin(given, np.arange(256)).all() or (given.sum(1) > count).any():
        raise SpecificationError(
            f"weights must be resamples by {count} subjects, and whole numbers from 0 to 255 that add up to at most "
            f"{count} in each resample."
        )
    return given.astype(np.uint8)


def jackknife(trial: Trial, refit: Refit[Estimates], advice: str) -> Fits[Estimates]:
    """Fit the model without each subject in turn."""
    count = len(trial.subjects)
    weights = 1 - np.eye(count, dtype=np.uint8)
    parameters, sound = refit(weights)
    if not sound.all():
        raise FitError(
            f"{(~sound).sum()} of {count} jackknife fits failed: the model cannot be fitted without subject "
            f"{trial.named(~sound)}, and the jackknife needs every fit. {advice}"
        )
    words = Note(
        f"{count:,} jackknife samples, none of which failed", f"{count:,} jackknife samples, each without one subject"
    )
    return Fits(parameters=parameters, weights=weights, failed=0, words=words)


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
    """Fit `count` samples, drawn within the arms and `strata`. The subjects take their random numbers in `order`."""
    rng = generator(seed, "resample")
    members = _members_of_strata(trial, order, strata)
    kept = []
    failed = 0
    wanted = count
    while wanted:  # each pass but the last adds to `failed`, which has a limit
        weights = _draw_weights(rng, members, wanted, len(trial.subjects))
        parameters, sound = refit(weights)
        kept.append(jax.tree.map(lambda leaf, rows=sound: leaf[rows], (parameters, weights)))
        wanted = int((~sound).sum())
        failed += wanted
        if failed > max(MOST_FAILED * count, 1):
            raise FitError(
                f"{failed:,} bootstrap samples could not be fitted, more than {MOST_FAILED:.0%} of the {count:,} asked "
                f"for, so the rest would misstate the variance. {advice} {KEEP_LEVELS}"
            )
    if failed:
        warn(f"{failed:,} bootstrap samples could not be fitted and were replaced by new ones. {advice} {KEEP_LEVELS}")
    parameters, weights = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)

    columns = _columns(trial, strata)
    failures = f"{failed:,} more failed" if failed else "none failed"
    words = Note(
        f"{count:,} bootstrap samples stratified by {', '.join(map(str, [trial.roles.arm, *columns]))}; {failures}",
        f"{count:,} bootstrap samples of the subjects, stratified by "
        + series(["arm", *(column_words(trial, [column]) for column in columns)]),
        remarks=[f"The fit failed in {counted(failed, 'resample')}, which others replaced."] if failed else [],
    )
    return Fits(parameters=parameters, weights=weights, failed=failed, words=words)


def _draw_weights(
    rng: np.random.Generator, strata: list[np.ndarray], samples: int, subjects: int
) -> UInt8[np.ndarray, "samples subjects"]:
    """Return how often each subject is drawn, when each stratum is sampled with replacement to its own size."""
    weights = np.zeros((samples, subjects), np.uint8)
    for members in strata:
        chances = np.full(len(members), 1 / len(members))
        for start in range(0, samples, SAMPLES_AT_ONCE):
            size = min(SAMPLES_AT_ONCE, samples - start)
            weights[start : start + size, members] = rng.multinomial(len(members), chances, size)
    return weights


def _columns(trial: Trial, strata: Labels | None) -> list[Label]:
    return [] if strata is None else [find_column(trial.table, name) for name in as_list(strata)]


def _members_of_strata(trial: Trial, order: Int[np.ndarray, " N"], strata: Labels | None) -> list[np.ndarray]:
    """Return the subjects in each combination of the arm and the columns, in this order."""
    codes = [_stratum(trial, column) for column in _columns(trial, strata)]
    _, stratum = classes(trial.arm, *codes)
    in_order = stratum[order]
    return [order[in_order == code] for code in pd.unique(in_order)]


def _stratum(trial: Trial, name: Label) -> Int[np.ndarray, " N"]:
    """Return a code for each subject's value in one column."""
    values = per_subject(trial.table[name], trial.row_subject, trial.subjects, "A stratum holds whole subjects.")
    codes, _ = pd.factorize(values)
    missing = codes < 0
    if missing.any():
        raise DataError(f"Stratum {show(name)} is missing for subject {trial.named(missing)}. Fill it in.")
    return codes
