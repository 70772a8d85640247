"""A heavy-tailed approximation to a density, for an independence sampler to propose from.

Nothing here decides what is sampled: a poor proposal only lowers the share that is accepted.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

Points: TypeAlias = Float[np.ndarray, "n d"]
LogDensity: TypeAlias = Callable[[Points], Float[np.ndarray, " n"]]

# A proposal is a mixture of two multivariate t distributions: one for the bulk, and a wider one for the tails.
SHARES = np.array([0.85, 0.15])
DEGREES_OF_FREEDOM = np.array([30.0, 4.0])
WIDTHS = np.array([1.0, 1.4])

# Newton's method for the mode. Lengths are in the SDs of the approximation so far.
MOST_STEPS = 20
DIFFERENCE = 0.5
LONGEST_STEP = 3.0
SETTLED_STEP = 0.5
LEAST_CURVATURE = 1 / 16  # so one step widens the approximation at most four times
SETTLED_CURVATURE = 4.0  # within this factor of one


class Proposal(NamedTuple):
    """The distribution of centre + root z, where z is from the standard mixture."""

    centre: Float[np.ndarray, " d"]
    root: Float[np.ndarray, "d d"]

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Points, Float[np.ndarray, " n"]]:
        """Draw points, and their log densities less a constant."""
        size = len(self.centre)
        part = rng.choice(len(SHARES), count, p=SHARES)
        df = DEGREES_OF_FREEDOM[part]
        stretch = WIDTHS[part] * np.sqrt(df / rng.chisquare(df))
        z = stretch[:, None] * rng.standard_normal((count, size))
        squared_length = np.sum(z**2, 1)
        by_part = [
            math.log(share) + _log_t(squared_length, size, df, width)
            for share, df, width in zip(SHARES, DEGREES_OF_FREEDOM, WIDTHS)
        ]
        return self.centre + z @ self.root.T, np.logaddexp.reduce(by_part)

    def matched(self, points: Points, weight: Float[np.ndarray, " n"]) -> "Proposal":
        """Move the proposal toward the mean and covariance of points whose importance weights sum to one.

        Each move is shrunk by the share of it that Monte Carlo error would explain, which matters in many dimensions.
        """
        size = len(self.centre)
        identity = np.eye(size)
        z = np.linalg.solve(self.root, (points - self.centre).T).T
        mean = weight @ z
        centred = z - mean
        covariance = (weight * centred.T) @ centred
        error = np.sum(weight**2)  # the variance of a weighted mean of standard variates
        shift = _shrunk(mean, noise=size * error)
        change = _shrunk(covariance - identity, noise=size * (size + 1) * error)
        return Proposal(centre=self.centre + self.root @ shift, root=self.root @ np.linalg.cholesky(identity + change))


def _log_t(squared_length: Float[np.ndarray, " n"], size: int, df: float, width: float) -> Float[np.ndarray, " n"]:
    """Return the log density of a spherical t distribution in `size` dimensions."""
    scale = df * width**2
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(math.pi * scale)
    return constant - (df + size) / 2 * np.log1p(squared_length / scale)


def _shrunk(estimate: Float[np.ndarray, "*shape"], noise: float) -> Float[np.ndarray, "*shape"]:
    """Return James and Stein's estimate, where `noise` is the expected sum of squared errors."""
    return estimate * (1 - noise / max(np.sum(estimate**2), noise))


def at_mode(log_density: LogDensity, start: Proposal) -> Proposal:
    """Return Laplace's approximation, or the nearest to it that Newton's method reaches."""
    proposal = start
    for _ in range(MOST_STEPS):
        slopes = _slopes(log_density, proposal)
        if slopes is None:
            break
        gradient, curvature = slopes
        values, vectors = np.linalg.eigh(curvature)
        values = np.maximum(values, LEAST_CURVATURE)
        # The symmetric root does not depend on the signs or order that rounding gives the eigenvectors.
        rescale = vectors / np.sqrt(values) @ vectors.T
        root = proposal.root @ rescale
        step = rescale @ gradient
        length = np.linalg.norm(step)
        proposal = Proposal(centre=proposal.centre + root @ step / max(length / LONGEST_STEP, 1), root=root)
        if length < SETTLED_STEP and np.abs(np.log(values)).max() < np.log(SETTLED_CURVATURE):
            break
    return proposal


def _slopes(log_density: LogDensity, at: Proposal) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d d"]] | None:
    """Return the gradient and minus the Hessian in z, by central differences in one batch.

    None if they are not finite.
    """
    size = len(at.centre)
    axes = np.eye(size)
    rows, columns = np.tril_indices(size, -1)
    moves = DIFFERENCE * np.vstack([axes, axes[rows] + axes[columns]]) @ at.root.T
    values = log_density(np.vstack([at.centre, at.centre + moves, at.centre - moves]))
    if not np.isfinite(values).all():
        return None
    ahead, behind = np.split(values[1:] - values[0], 2)
    gradient = (ahead - behind)[:size] / (2 * DIFFERENCE)
    along_axes, along_pairs = np.split(-(ahead + behind) / DIFFERENCE**2, [size])
    curvature = np.diag(along_axes)
    curvature[rows, columns] = curvature[columns, rows] = (along_pairs - along_axes[rows] - along_axes[columns]) / 2
    return gradient, curvature
