"""The mixed model of one completed data set, in the notation of `likelihood`.

Every subject has every visit, so there is one pattern for each covariance, and a fit needs only its cross-products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .covariance import Structure
from .expansion import repays_factoring
from .likelihood import Sample, Totals, is_sound, newton
from .linalg import take
from .uncertainty import satterthwaite, uncertainty_from


class Balanced(NamedTuple):
    """What the data sets share. Each differs from the one in `sample` only in its imputed cells."""

    sample: Sample
    member: Float[Array, "N p"]  # one-hot, and zero for a row of padding
    cell: Int[Array, "N J"]  # each outcome's place among the changes
    start: Float[Array, "G q"]
    reml: Float[Array, ""]
    rows: Float[Array, "R P"]  # the combinations of the coefficients that are reported


class Fitted(NamedTuple):
    """A resample has no variance of its own."""

    coef: Float[Array, "*batch P"]
    sound: Bool[Array, "*batch"]
    vcov: Float[Array, "*batch P P"] | None = None
    df: Float[Array, "*batch R"] | None = None


def fit_completed(
    structure: Structure,
    shared: Balanced,
    kind: str,
    change: Float[Array, " cells"],
    weight: Float[Array, " N"] | None,
) -> Fitted:
    """Compute the fit from sum_i w_i z_i z_i', where z_i = (features_i, y_i + change[cell_i]).

    `kind` names the variance.
    """
    features = len(shared.sample.basis)
    rows = jnp.asarray(shared.sample.rows).at[:, features:].add(take(change, shared.cell))
    sample = shared.sample._replace(rows=rows)
    member = shared.member if weight is None else weight[:, None] * shared.member
    sums = Totals(subjects=member.sum(0), cross=jnp.einsum("np,na,nb->pab", member, rows, rows))
    fit = newton(structure, sample, sums, shared.start, shared.reml)
    sound = is_sound(sample, sums, fit)
    if weight is not None:
        return Fitted(coef=fit.coef, sound=sound)
    spread = uncertainty_from(structure, sample, sums, fit.theta, shared.reml, kind, monotone=repays_factoring(sample))
    df = satterthwaite(spread, shared.rows)
    return Fitted(coef=fit.coef, sound=sound & jnp.isfinite(df).all(), vcov=spread.vcov, df=df)
