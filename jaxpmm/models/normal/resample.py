"""REML fits to many resamples at once. A resample is a weight for each subject."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt8

from ...core import limits
from ...core.aliases import Labels
from ...errors import FitError
from ...kernels.covariance import Structure
from ...kernels.gibbs import Parameters
from ...kernels.likelihood import Sample, refit
from ...runtime.compiling import compiled
from ...runtime.padding import bucket
from ...runtime.placement import place
from ..bootstrap import BYTES_PER_WEIGHT, MOST_FAILED, Fits, fits, members_of_strata
from .design import Design
from .reml import LikelihoodFit

ADVICE = "Merge covariate levels that have few subjects, or use a simpler covariance or fewer terms."
CPU_CHUNK = 32  # the most fits in one compiled call on a CPU, where each waits for the slowest

WHOLE_LEVERAGE = 1 - 1e-9  # a subject with this leverage is alone in determining some coefficient
# Such a subject is absent from a quarter or more of the bootstrap samples. Among this many, too many are sure to fail.
SURE_TO_FAIL = 100


@compiled
def refit_chunk(
    shared: tuple[Structure, Sample, Float[jax.Array, "G q"]], weights: UInt8[jax.Array, "B N"]
) -> tuple[Parameters, Bool[jax.Array, " B"]]:
    """Each resample's estimate, searched for from the whole sample's, and whether it is sound."""
    form, sample, start = shared
    spare_rows = len(sample.rows) - weights.shape[1]
    weights = jnp.pad(weights.astype(start.dtype), ((0, 0), (0, spare_rows)))
    coef, root, sound = jax.vmap(refit, (None, None, 0, None))(form, sample, weights, start)
    return Parameters(coef=coef, root=root), jnp.asarray(sound)


def _floats_per_fit(sample: Sample) -> int:
    """An estimate of one fit's working memory."""
    subjects, width = sample.rows.shape
    patterns, visits = sample.observed.shape
    groups = sample.group.shape[1]
    weighted_rows = subjects * width
    cross_products = patterns * width**2
    pattern_matrices = 12 * patterns * visits**2
    second_derivatives = 6 * groups * visits**4
    normal_equations = 4 * sample.basis.size * width
    return weighted_rows + cross_products + pattern_matrices + second_derivatives + normal_equations


def _refit(estimate: LikelihoodFit, weights: UInt8[np.ndarray, "B N"]) -> tuple[Parameters, Bool[np.ndarray, " B"]]:
    where = place(exact=True)
    sample = estimate.design.sample()
    size = where.chunk(_floats_per_fit(sample), most=CPU_CHUNK if where.on_cpu else None, total=len(weights))
    subjects = weights.shape[1]
    padded = np.pad(weights, ((0, 0), (0, bucket(subjects) - subjects)))
    shared = (estimate.structure, sample, estimate.fit.theta)
    parameters, sound = where.map(refit_chunk, shared, padded, size, "Refitting")
    return parameters, np.asarray(sound)


def check_jackknife(design: Design) -> None:
    """Refuse a jackknife that is too large, or one of whose samples must lose a coefficient."""
    trial = design.trial
    count = len(trial.subjects)
    limits.check_held(BYTES_PER_WEIGHT * count**2, f"A jackknife of {count:,} subjects", "Use resample='bootstrap'.")
    alone = _indispensable(design)
    if alone.any():
        raise FitError(
            f"The model cannot be fitted without subject {trial.named(alone)}, who alone determines a coefficient, "
            f"and the jackknife needs every fit. {ADVICE}"
        )


def check_bootstrap(design: Design, count: int, strata: Labels | None) -> None:
    """Refuse a bootstrap that is too large, has faulty strata, or must lose a coefficient in too many samples."""
    trial = design.trial
    subjects = len(trial.subjects)
    limits.check_held(BYTES_PER_WEIGHT * count * subjects, f"{count:,} bootstrap samples", "Ask for fewer.")
    can_be_absent = np.zeros(subjects, bool)
    for members in members_of_strata(trial, design.order, strata):
        can_be_absent[members] = len(members) > 1
    alone = _indispensable(design) & can_be_absent
    if count >= SURE_TO_FAIL and alone.any():
        raise FitError(
            f"More than {MOST_FAILED:.0%} of the bootstrap samples could not be fitted, since they would lack subject "
            f"{trial.named(alone)}, who alone determines a coefficient. {ADVICE} Or keep small levels in every "
            "sample: strata=."
        )


def _indispensable(design: Design) -> Bool[np.ndarray, " N"]:
    """The subjects without whom the columns are collinear: their rows of the orthonormal design have norm one."""
    features = design.own_features
    # The sum of a subject's leverages bounds that norm's square, and rules out nearly everyone.
    leverage = np.zeros(len(features))
    for j, seen in enumerate(design.fitted.T):
        leverage[seen] += np.sum((features[seen] @ design.basis[:, j]) ** 2, axis=1)
    alone = np.zeros(len(features), bool)
    for subject in np.flatnonzero(leverage > WHOLE_LEVERAGE):
        rows = np.tensordot(features[subject], design.basis, 1)[design.fitted[subject]]
        alone[subject] = np.linalg.norm(rows, 2) ** 2 > WHOLE_LEVERAGE
    return alone


def jackknife(estimate: LikelihoodFit) -> Fits[Parameters]:
    """A fit without each subject in turn."""
    trial = estimate.design.trial
    count = len(trial.subjects)
    weights = 1 - np.eye(count, dtype=np.uint8)
    parameters, sound = _refit(estimate, weights)
    if not sound.all():
        raise FitError(
            f"{(~sound).sum()} of {count} jackknife fits failed: the model cannot be fitted without subject "
            f"{trial.named(~sound)}, and the jackknife needs every fit. {ADVICE}"
        )
    words = f"{count:,} jackknife samples, none of which failed"
    return Fits(parameters=parameters, weights=weights, failed=0, words=words)


def bootstrap(estimate: LikelihoodFit, count: int, strata: Labels | None, seed: int) -> Fits[Parameters]:
    """`count` fits, resampled within the arms and `strata`. A sample that cannot be fitted is counted and replaced."""
    return fits(
        estimate.design.trial,
        functools.partial(_refit, estimate),
        order=estimate.design.order,
        count=count,
        strata=strata,
        seed=seed,
        advice=f"{ADVICE} Or keep small levels in every sample: strata=.",
    )
