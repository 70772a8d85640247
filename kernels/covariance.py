"""Covariance structures: each maps a parameter vector to a matrix."""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .arrays import Array
from .elements import matrix_of

# A start keeps its correlations inside their range, where atanh is finite and R is positive definite.
START_SHARE_OF_LOWEST = 0.9
START_HIGHEST = 0.999
START_LEAST_POWERED = 0.05  # a correlation that is raised to a power must be positive

# The autocorrelations so far, the autoregression's coefficients, and its innovation variance.
Recursion = tuple[Float[jax.Array, " J"], Float[jax.Array, " J"], Float[jax.Array, ""]]


class Structure(eqx.Module):
    visits: int = eqx.field(static=True)

    @abstractmethod
    def matrix(self, theta: Float[Array, " q"]) -> Float[Array, "J J"]:
        """Compute the covariance. It need not be positive definite for every theta: the fit steps back from those."""

    @abstractmethod
    def start(self, covariance: Float[np.ndarray, "J J"]) -> Float[np.ndarray, " q"]:
        """Compute parameters of a positive definite matrix near the one given."""


class Unstructured(Structure):
    """theta is the lower triangle itself, so the matrix is linear in it."""

    def matrix(self, theta: Float[Array, " q"]) -> Float[Array, "J J"]:
        return matrix_of(theta, self.visits)

    def start(self, covariance: Float[np.ndarray, "J J"]) -> Float[np.ndarray, " q"]:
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
    def lags(self) -> Int[np.ndarray, "J J"]:
        return np.abs(np.subtract.outer(np.arange(self.visits), np.arange(self.visits)))

    @abstractmethod
    def correlation(self, rho: Float[Array, " r"]) -> Float[Array, "J J"]:
        """Compute R, for two visits or more."""

    def first_guess(self, adjacent: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, " r"]:
        """Guess rho from the correlations of adjacent visits."""
        return np.full(self.correlations, adjacent.mean())

    def compose(self, sd: Float[Array, " s"], rho: Float[Array, " r"]) -> Float[Array, "J J"]:
        return sd[:, None] * sd * (self.correlation(rho) if self.visits > 1 else 1)

    def matrix(self, theta: Float[Array, " q"]) -> Float[Array, "J J"]:
        return self.compose(jnp.exp(theta[: self.sds]), jnp.tanh(theta[self.sds :]))

    def start(self, covariance: Float[np.ndarray, "J J"]) -> Float[np.ndarray, " q"]:
        sd = np.sqrt(np.diag(covariance))
        adjacent = np.clip(
            np.diag(covariance, 1) / (sd[1:] * sd[:-1]), START_SHARE_OF_LOWEST * self.lowest, START_HIGHEST
        )
        rho = self.first_guess(adjacent) if self.visits > 1 else adjacent
        if not self.heterogeneous:
            sd = np.sqrt(np.mean(sd**2, keepdims=True))
        return np.concatenate([np.log(sd), np.arctanh(rho)])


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

    def first_guess(self, adjacent: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, " r"]:
        return adjacent

    def correlation(self, rho: Float[Array, " r"]) -> Float[Array, "r+1 r+1"]:
        after = np.triu(np.ones_like(self.lags, bool), 1)
        upper = jnp.cumprod(jnp.where(after, jnp.concatenate([rho[:1], rho]), 1), 1)
        return upper * upper.T


class Autoregressive(Patterned):
    """R_jk = rho^|j-k|."""

    def correlation(self, rho: Float[Array, " 1"]) -> Float[Array, "J J"]:
        return jnp.cumprod(jnp.where(np.arange(self.visits) > 0, rho[0], 1))[self.lags]


class SpatialPower(Patterned):
    """R_jk = rho^(|t_j - t_k| / u). With u the shortest time between two visits, rho has no unit."""

    times: tuple[float, ...] = eqx.field(static=True)

    @property
    def lowest(self) -> float:
        return 0.0

    @property
    def distances(self) -> Float[np.ndarray, "J J"]:
        return np.abs(np.subtract.outer(self.times, self.times)) / np.diff(self.times).min()

    def first_guess(self, adjacent: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, " r"]:
        return super().first_guess(np.maximum(adjacent, START_LEAST_POWERED) ** (1 / np.diag(self.distances, 1)))

    def correlation(self, rho: Float[Array, " 1"]) -> Float[Array, "J J"]:
        return jnp.exp(self.distances * jnp.log(rho[0]))


class Toeplitz(Patterned):
    """R_jk = r_|j-k|. The parameters are the partial autocorrelations, which keep R positive definite."""

    @property
    def correlations(self) -> int:
        return self.visits - 1

    def first_guess(self, adjacent: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, " r"]:
        return np.where(np.arange(self.correlations) == 0, adjacent.mean(), 0)

    def correlation(self, rho: Float[Array, " r"]) -> Float[Array, "r+1 r+1"]:
        lag = jnp.arange(self.visits)

        def durbin_levinson(state: Recursion, step: tuple[jax.Array, jax.Array]) -> tuple[Recursion, None]:
            r, phi, variance = state
            k, partial = step
            back = (k - lag) % self.visits
            r = jnp.where(lag == k, phi @ r[back] + partial * variance, r)
            phi = jnp.where(lag == k, partial, phi - partial * phi[back])
            return (r, phi, variance * (1 - partial**2)), None

        first = (lag == 0).astype(rho.dtype)
        (r, _, _), _ = jax.lax.scan(durbin_levinson, (first, 0 * first, first[0]), (lag[1:], jnp.asarray(rho)))
        return r[self.lags]
