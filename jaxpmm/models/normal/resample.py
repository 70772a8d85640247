"""REML fits to many resamples at once. A resample is a weight for each subject."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt8

from ...kernels.covariance import Structure
from ...kernels.gibbs import Parameters
from ...kernels.likelihood import Sample, refit
from ...runtime.compiling import compiled
from ...runtime.padding import bucket
from ...runtime.placement import place
from .design import Design
from .reml import LikelihoodFit

ADVICE = "Merge covariate levels that have few subjects, or use a simpler covariance or fewer terms."
CPU_CHUNK = 32  # the most fits in one compiled call on a CPU, where each waits for the slowest

WHOLE_LEVERAGE = 1 - 1e-9  # a subject with this leverage is alone in determining some coefficient


@compiled
def refit_chunk(
    shared: tuple[Structure, Sample, Float[jax.Array, "G q"]], weights: UInt8[jax.Array, "B N"]
) -> tuple[Parameters, Bool[jax.Array, " B"]]:
    """Return each resample's estimate, searched for from the whole sample's, and whether it is sound."""
    form, sample, start = shared
    spare_rows = len(sample.rows) - weights.shape[1]
    weights = jnp.pad(weights.astype(start.dtype), ((0, 0), (0, spare_rows)))
    coef, root, sound = jax.vmap(refit, (None, None, 0, None))(form, sample, weights, start)
    return Parameters(coef=coef, root=root), jnp.asarray(sound)


def _floats_per_fit(sample: Sample) -> int:
    """Return an estimate of one fit's working memory."""
    subjects, width = sample.rows.shape
    patterns, visits = sample.observed.shape
    groups = sample.group.shape[1]
    weighted_rows = subjects * width
    cross_products = patterns * width**2
    pattern_matrices = 12 * patterns * visits**2
    second_derivatives = 6 * groups * visits**4
    normal_equations = 4 * sample.basis.size * width
    return weighted_rows + cross_products + pattern_matrices + second_derivatives + normal_equations


def refit_all(estimate: LikelihoodFit, weights: UInt8[np.ndarray, "B N"]) -> tuple[Parameters, Bool[np.ndarray, " B"]]:
    """Fit each resample, and say which of the fits are sound."""
    placement = place(exact=True)
    sample = estimate.design.sample()
    size = placement.chunk(_floats_per_fit(sample), most=CPU_CHUNK if placement.on_cpu else None, total=len(weights))
    subjects = weights.shape[1]
    padded = np.pad(weights, ((0, 0), (0, bucket(subjects) - subjects)))
    shared = (estimate.structure, sample, estimate.fit.theta)
    parameters, sound = placement.map(refit_chunk, shared, padded, size, "Refitting")
    return parameters, np.asarray(sound)


def indispensable(design: Design) -> Bool[np.ndarray, " N"]:
    """Return the subjects without whom the columns are collinear: their rows of the orthonormal design have
    norm one."""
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
