"""Sums over the distinct elements of a symmetric matrix, which are the parameters of an unstructured covariance.

There are Q of them, in the order of the lower triangle's rows. The matrix's derivative in element (i, j) is
E_ij = m_ij (e_i e_j' + e_j e_i'), where m is 1/2 on the diagonal and 1 off it. A product with E_ij only selects
elements, so none is multiplied out here.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .arrays import Array
from .linalg import take


def places(size: int) -> Int[np.ndarray, "n n"]:
    """Return each cell's place among the elements."""
    rows, columns = np.tril_indices(size)
    place = np.zeros((size, size), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(rows.size)
    return place


def shares(size: int) -> Float[np.ndarray, " Q"]:
    """Return m, which is half the number of cells that hold each element."""
    rows, columns = np.tril_indices(size)
    return np.where(rows == columns, 0.5, 1.0)


def elements_of(matrix: Float[Array, "*batch n n"]) -> Float[jax.Array, "*batch Q"]:
    """Return the lower triangle."""
    size = matrix.shape[-1]
    return take(matrix.reshape(*matrix.shape[:-2], -1), np.flatnonzero(np.tri(size)), matrix.ndim - 2)


def matrix_of(elements: Float[Array, "*batch Q"], size: int) -> Float[jax.Array, "*batch n n"]:
    """Return the symmetric matrix that has this lower triangle."""
    return take(elements, places(size), elements.ndim - 1)


def traces(matrix: Float[Array, "*batch n n"]) -> Float[jax.Array, "*batch Q"]:
    """Compute tr(A E_ij) for every element. A need not be symmetric."""
    return shares(matrix.shape[-1]) * elements_of(matrix + matrix.mT)


def paired_traces(
    left: Float[Array, "*batch p Q"], right: Float[Array, "p Q"], size: int
) -> Float[jax.Array, "*batch Q Q"]:
    """Compute sum_p tr(A_p E_ij B_p E_kl) for every two elements, from the elements of symmetric A and B.

    A trace is m_ij m_kl (A_ik B_jl + A_il B_jk + B_ik A_jl + B_il A_jk).
    """
    products = jnp.einsum("...pu,pv->...uv", left, right)
    share = jnp.asarray(shares(size))
    return share[:, None] * _crossed(products + products.mT, size) * share


def paired_sum(
    weights: Float[Array, "*batch Q Q"], middle: Float[Array, "p Q"], size: int
) -> Float[jax.Array, "*batch p Q"]:
    """Compute the elements of sum_uv W_uv E_u B_p E_v, for symmetric W and B. Element (i, j) is sum_kl W_ik,jl B_kl."""
    return jnp.einsum("...uv,pv->...pu", _crossed(weights, size), shares(size) * middle)


def _crossed(table: Float[Array, "*batch Q Q"], size: int) -> Float[jax.Array, "*batch Q Q"]:
    """Compute T_ik,jl + T_il,jk, in row (i, j) and column (k, l)."""
    i, j = (index.astype(np.int32) for index in np.tril_indices(size))

    def place(a: Int[np.ndarray, " Q"], b: Int[np.ndarray, " Q"]) -> Int[jax.Array, "Q Q"]:
        # This is places(size)[a][:, b]. As a constant of the program it would be slow to compile.
        return jnp.maximum(jnp.add((a * (a + 1) // 2)[:, None], b), jnp.add(a[:, None], b * (b + 1) // 2))

    flat = table.reshape(*table.shape[:-2], -1)
    axis = flat.ndim - 1
    return take(flat, place(i, i) * i.size + place(j, j), axis) + take(flat, place(i, j) * i.size + place(j, i), axis)
