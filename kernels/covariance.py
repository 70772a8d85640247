"""Covariance structures: each maps a parameter vector to a matrix."""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array


class Structure(eqx.Module):
    visits: int = eqx.field(static=True)

    @abstractmethod
    def matrix(self, theta: Float[Array, " q"]) -> Float[Array, "J J"]:
        """The covariance. It need not be positive definite for every theta: the fit steps back from those."""

    @abstractmethod
    def start(self, covariance: np.ndarray) -> np.ndarray:
        """Parameters of a positive definite matrix near the one given."""


class Unstructured(Structure):
    """theta is the lower triangle itself, so the matrix is linear in it."""

    def matrix(self, theta: Float[Array, " q"]) -> Float[Array, "J J"]:
        rows, columns = np.tril_indices(self.visits)
        index = np.zeros((self.visits, self.visits), int)
        index[rows, columns] = index[columns, rows] = np.arange(rows.size)
        return theta[index]

    def start(self, covariance: np.ndarray) -> np.ndarray:
        return covariance[np.tril_indices(self.visits)]


class Patterned(Structure):
    """S = D R D. theta holds the log of one SD, or of one for each visit, and then atanh of the correlations."""

    heterogeneous: bool = eqx.field(static=True)

    @property
    def sds(self) -> int:
        return self.visits if self.heterogeneous else 1

    @property
    def correlations(self) -> int:
        return min(self.visits - 1, 1)

    @property
    def lowest(self) -> float:
        """R is positive definite when every correlation parameter lies between this and one."""
        return -1.0

    @property
    def lags(self) -> np.ndarray:
        return np.abs(np.subtract.outer(np.arange(self.visits), np.arange(self.visits)))

    @abstractmethod
    def correlation(self, rho: Float[Array, " r"]) -> Float[Array, "J J"]:
        """R, for two visits or more."""

    def first_guess(self, adjacent: np.ndarray) -> np.ndarray:
        """rho from the correlations of adjacent visits."""
        return np.full(self.correlations, adjacent.mean())

    def compose(self, sd: Float[Array, " s"], rho: Float[Array, " r"]) -> Float[Array, "J J"]:
        return sd[:, None] * sd * (self.correlation(rho) if self.visits > 1 else 1)

    def matrix(self, theta: Float[Array, " q"]) -> Float[Array, "J J"]:
        return self.compose(jnp.exp(theta[: self.sds]), jnp.tanh(theta[self.sds :]))

    def start(self, covariance: np.ndarray) -> np.ndarray:
        sd = np.sqrt(np.diag(covariance))
        adjacent = np.clip(np.diag(covariance, 1) / (sd[1:] * sd[:-1]), 0.9 * self.lowest, 0.999)
        rho = self.first_guess(adjacent) if self.visits > 1 else adjacent
        return np.concatenate([np.log(sd if self.heterogeneous else [np.sqrt(np.mean(sd**2))]), np.arctanh(rho)])


class CompoundSymmetry(Patterned):
    """R_jk = rho."""

    @property
    def lowest(self) -> float:
        return -1 / max(self.visits - 1, 1)

    def correlation(self, rho: Float[Array, " 1"]) -> Float[Array, "J J"]:
        return jnp.where(self.lags == 0, 1, rho[0])


class AnteDependence(Patterned):
    """R_jk = rho_j ... rho_(k-1)."""

    @property
    def correlations(self) -> int:
        return self.visits - 1

    def first_guess(self, adjacent: np.ndarray) -> np.ndarray:
        return adjacent

    def correlation(self, rho: Float[Array, " J-1"]) -> Float[Array, "J J"]:
        after = np.triu(np.ones_like(self.lags, bool), 1)
        upper = jnp.cumprod(jnp.where(after, jnp.concatenate([rho[:1], rho]), 1), 1)
        return upper * upper.T


class Autoregressive(Patterned):
    """R_jk = rho^|j-k|."""

    def correlation(self, rho: Float[Array, " 1"]) -> Float[Array, "J J"]:
        return jnp.cumprod(jnp.where(np.arange(self.visits) > 0, rho[0], 1))[self.lags]


class Toeplitz(Patterned):
    """R_jk = r_|j-k|. The parameters are the partial autocorrelations, which keep R positive definite."""

    @property
    def correlations(self) -> int:
        return self.visits - 1

    def first_guess(self, adjacent: np.ndarray) -> np.ndarray:
        return np.where(np.arange(self.correlations) == 0, adjacent.mean(), 0)

    def correlation(self, rho: Float[Array, " J-1"]) -> Float[Array, "J J"]:
        lag = jnp.arange(self.visits)

        def durbin_levinson(state: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
            (r, phi, variance), (k, partial) = state, step
            back = (k - lag) % self.visits
            r = jnp.where(lag == k, phi @ r[back] + partial * variance, r)
            return (r, jnp.where(lag == k, partial, phi - partial * phi[back]), variance * (1 - partial**2)), None

        first = (lag == 0).astype(rho.dtype)
        return jax.lax.scan(durbin_levinson, (first, 0 * first, first[0]), (lag[1:], rho))[0][0][self.lags]
