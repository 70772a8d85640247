"""How a mixed model's fit changes with its covariance parameters, in the notation of `likelihood`.

With (X' V X)^-1 = U' U, the sums are made for the columns Z = X U', whose own information is the identity. The largest
are the slopes P_a = Z' V S_a V Z, one for each parameter: U' P_a U is the derivative of (X' V X)^-1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array, namespace
from .directions import Directions, Elementwise
from .elements import elements_of, shares, traces
from .likelihood import Profile, Sample, Totals, derivatives, residual_map
from .linalg import cholesky, inverse_root, take

FEW_VISITS = 12  # up to these, `expand_monotone` adds more time in compiling than it saves


class Whole(NamedTuple):
    """Slopes that are held in full."""

    slopes: Float[Array, "q P P"]

    def matrices(self) -> Float[Array, "q P P"]:
        return self.slopes

    def products(self) -> Float[jax.Array, "q q"]:
        """Compute tr(P_a P_b), which needs only half of each symmetric matrix."""
        packed = elements_of(self.slopes) * np.sqrt(2 * shares(self.slopes.shape[1]))
        return packed @ packed.T

    def quadratic(self, rows: Float[Array, "R P"]) -> Float[Array, "q R"]:
        """Compute w' P_a w for each row w."""
        return namespace(rows).einsum("arx,rx->ar", rows @ self.slopes, rows)


class Factored(NamedTuple):
    """Slopes of the form P_ij = m_ij (F_i' B_j + B_j' F_i), for each group and each element (i, j)."""

    f: Float[Array, "G J K P"]
    b: Float[Array, "G J K P"]

    def matrices(self) -> Float[Array, "q P P"]:
        _, visits, _, terms = self.f.shape
        i, j = np.tril_indices(visits)
        half = (shares(visits)[:, None, None] * take(self.f, i, 1)).mT @ take(self.b, j, 1)
        return (half + half.mT).reshape(-1, terms, terms)

    def products(self) -> Float[jax.Array, "q q"]:
        """Compute tr(P_ij P_kl) = 2 m_ij m_kl (tr(F_i B_l' F_k B_j') + tr(F_i F_k' B_l B_j'))."""
        groups, visits = self.f.shape[:2]
        ff, fb, bb = (
            jnp.einsum("gicx,hkdx->ghikcd", *pair) for pair in [(self.f, self.f), (self.f, self.b), (self.b, self.b)]
        )
        both = jnp.einsum("ghilcd,hgkjdc->gijhkl", fb, fb) + jnp.einsum("ghikcd,ghjlcd->gijhkl", ff, bb)
        lower = np.flatnonzero(np.broadcast_to(np.tri(visits), (groups, visits, visits)))
        share = jnp.asarray(np.tile(shares(visits), groups))
        return 2 * share[:, None] * take(take(both.reshape(groups * visits**2, -1), lower), lower, 1) * share

    def quadratic(self, rows: Float[Array, "R P"]) -> Float[Array, "q R"]:
        """Compute w' P_a w for each row w."""
        visits = self.f.shape[1]
        i, j = np.tril_indices(visits)
        by_element = ((self.f @ rows.T)[:, i] * (self.b @ rows.T)[:, j]).sum(2)
        return (2 * shares(visits)[:, None] * by_element).reshape(-1, len(rows))


class Expansion(NamedTuple):
    """The parameters may be any linear function of the structure's, since no variance or test depends on which."""

    slopes: Whole | Factored
    scores: Float[Array, "q P"]  # Z' V S_a V r
    curvature: Float[Array, "G each each"]  # as `derivatives` gives it
    # V S_a V S_b V = outer' D_a inner D_b outer, where D_a are the directions.
    inner: Float[Array, "p J J"]
    outer: Float[Array, "p J J"]


def expand(directions: Directions, sample: Sample, sums: Totals, at: Profile) -> Expansion:
    """Compute the expansion for any structure and patterns. One slope is made at a time, which bounds the memory."""
    k = len(sample.basis)
    white = sample.basis @ at.root.T

    def slope(left: jax.Array, right: jax.Array) -> Float[jax.Array, "P P"]:
        inner = jnp.einsum("pkl,pra,prb->kalb", sums.cross[:, :k, :k], left, right)
        half = jnp.einsum("kax,kalb,lby->xy", white, inner, white)
        return half + half.T

    # A score is tr(S_a sum_i V r_i Z_i' V).
    weighted = sums.cross[:, :k] @ residual_map(sample.basis, at.coef) @ at.precision
    by_column = jnp.einsum("pg,pkb,pca,kcx->xgab", sample.group, weighted, at.precision, white)
    return Expansion(
        slopes=Whole(directions.each(slope, sample.group, at.precision)),
        scores=directions.once(traces(by_column)).reshape(len(by_column), -1).T,
        curvature=derivatives(directions, sample, sums, at)[1],
        inner=at.precision,
        outer=at.precision,
    )


def repays_factoring(sample: Sample) -> bool:
    """Say whether `expand_monotone` has visits enough to be quicker, and features few enough to be smaller."""
    k, visits, terms = sample.basis.shape
    return visits > FEW_VISITS and 2 * sample.group.shape[1] * k**2 <= terms**2


def expand_monotone(covariance: Float[Array, "G J J"], sample: Sample, sums: Totals, at: Profile) -> Expansion:
    """Compute the expansion for an unstructured covariance S = L L', when no pattern has a gap.

    The directions are taken to be L E_ij L'. Each pattern's L' V L is the identity up to its last visit and then zero,
    so element (i, j), with i >= j, concerns rows i and j of L^-1 Z alone, and only the subjects seen at visit i. The
    cost of the slopes' products falls from J^4 P^2 to J^4 K^2.
    """
    k, visits, terms = sample.basis.shape
    root = inverse_root(covariance)
    seen = jnp.einsum("pg,pi,pkz->gikz", sample.group, sample.observed.astype(root.dtype), sums.cross[:, :k])
    b = jnp.einsum("gja,kax->gjkx", root, sample.basis @ at.root.T)

    i, j = np.tril_indices(visits)
    by_innovation = jnp.einsum("gikz,za,gja->gijk", seen, residual_map(sample.basis, at.coef), root)
    own = jnp.einsum("giik->gik", by_innovation)
    scores = by_innovation @ b + jnp.einsum("gik,gjkx->gijx", own, b)

    lower = jnp.tensordot(sample.group, cholesky(covariance), 1)
    kept = sample.observed[:, :, None] * jnp.eye(visits, dtype=root.dtype)
    turned = at._replace(precision=kept, scatter=lower.mT @ at.scatter @ lower)
    return Expansion(
        slopes=Factored(f=seen[..., :k] @ b, b=b),
        scores=(shares(visits)[:, None] * take(scores.reshape(len(root), -1, terms), i * visits + j, 1)).reshape(
            -1, terms
        ),
        curvature=derivatives(Elementwise(), sample, sums, turned)[1],
        inner=kept,
        outer=sample.observed[:, :, None] * jnp.tensordot(sample.group, root, 1),
    )
