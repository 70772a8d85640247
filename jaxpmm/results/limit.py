"""Rubin's rules as the number of imputations grows without bound."""

import numpy as np
from jaxtyping import Float

from ..kernels.arrays import Array
from ..text.notes import Note, combined
from .rules import Parts, Rubin

JITTER = 1e-12  # of a covariance's trace, so that one which is singular has a Cholesky factor


def sigma_points(
    mean: Float[np.ndarray, "draws *others R"], covariance: Float[np.ndarray, "draws *others R R"]
) -> Float[np.ndarray, "points *others R"]:
    """Replace each draw by 2 R points that have its mean and covariance: mean +- sqrt(R) times a column of its root.

    Point k of draw i is in row k * draws + i.
    """
    size = mean.shape[-1]
    ridge = JITTER * np.trace(covariance, axis1=-2, axis2=-1)[..., None, None]
    root = np.linalg.cholesky(covariance + np.where(ridge > 0, ridge, 1) * np.eye(size)) * (ridge > 0)
    steps = np.sqrt(size) * np.moveaxis(root, -1, 0)
    return (mean + np.concatenate([steps, -steps])).reshape(-1, *mean.shape[1:])


class Limit(Rubin):
    """T = W + B, over weighted draws of the covariance.

    Given a draw, an estimate is normal, and `sigma_points` stand for it in the batch. So the batch has the first two
    moments of endless imputations, and is pooled much as they are. Draws that came from no chain are in antithetic
    pairs, and a pair is a unit.
    """

    weights: Array

    def __init__(self, rubin: Rubin, weights: np.ndarray) -> None:
        super().__init__(np.inf, float(rubin.complete_df), rubin.form, rubin.chains)
        self.weights = weights

    def _by_draw(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, len(self.weights), *values.shape[1:]).mean(0)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average some values, which are by draw or by point."""
        return np.tensordot(np.asarray(self.weights), self._by_draw(values), 1) / len(self.weights)

    def _deviations(self, estimates: np.ndarray) -> np.ndarray:
        shifted = estimates - estimates[0]  # equal estimates then give exactly zero
        return shifted - self.mean(shifted)

    def parts(self, estimates: np.ndarray) -> Parts:
        weights = np.resize(np.asarray(self.weights), len(estimates))
        outer = (np.sqrt(weights) * self._deviations(estimates).T).T
        return Parts(centre=np.broadcast_to(self.mean(estimates), outer.shape), outer=outer)

    def units(self, estimates: np.ndarray, variances: np.ndarray | None) -> np.ndarray:
        """Give each unit the weighted mean plus its own influence on that mean, for Monte Carlo errors."""
        assert variances is not None
        moments = []
        for values in (estimates, variances, self._deviations(estimates) ** 2):
            mean = self.mean(values)
            influence = (np.asarray(self.weights) * (self._by_draw(values) - mean).T).T
            if self.chains is None:
                influence = influence.reshape(2, -1, *influence.shape[1:]).mean(0)
            moments.append(mean + influence)
        return np.stack(moments)

    def describe(self) -> Note:
        rubin = super().describe()
        return combined(rubin, short=f"the limit, as M grows, of {rubin}")
