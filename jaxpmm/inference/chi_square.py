"""Pooling a chi-square of one degree of freedom, as Ratitch, Lipkovich and O'Kelly (2013) do.

z = (chi-square^(1/3) - 7/9) / sqrt(2/9) has variance 1 and is pooled by Rubin's rules. Its upper tail is the two-sided
p. That z has no direction, so the estimate is the normal deviate that has the same p, with the sign of the mean root.
One-sided tests and tipping points then read it as they read any other row.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..results.columns import pooled_columns
from ..results.hypothesis import Hypothesis
from ..results.rules import Pooling
from .steps import StepForm

# Those of the cube root of a chi-square of one degree of freedom, by Wilson and Hilferty (1931).
MEAN = 7 / 9
VARIANCE = 2 / 9
LEAST_P = 1e-300  # a smaller one has no normal deviate in floating point
UPPER_TAIL = Hypothesis(alternative="greater")


def transformed(roots: np.ndarray) -> np.ndarray:
    """Turn signed roots of chi-squares into z."""
    return (np.cbrt(roots**2) - MEAN) / np.sqrt(VARIANCE)


def _as_deviate(p: np.ndarray, mean_root: np.ndarray, hypothesis: Hypothesis) -> dict[str, np.ndarray]:
    size = -ndtri(np.maximum(p, LEAST_P) / 2)
    return hypothesis.test(np.where(mean_root < 0, -size, size), np.ones_like(size), np.full_like(size, np.inf), 0.0)


def pooled_chi_square(
    roots: Float[np.ndarray, "data_sets tests"], rule: Pooling, hypothesis: Hypothesis
) -> dict[str, np.ndarray]:
    """Pool each data set's signed root of its chi-square into a result's columns."""
    z = transformed(roots)
    null = np.zeros(roots.shape[1])
    pooled = pooled_columns(rule, z, np.ones_like(z), UPPER_TAIL, null)
    deviate = _as_deviate(pooled["p"], roots.mean(0), hypothesis)
    density = np.exp(-(deviate["estimate"] ** 2) / 2) / np.sqrt(2 * np.pi)
    return {
        **pooled,
        **deviate,
        "mc_estimate": pooled["mc_p"] / (2 * density),
        "mc_se": null,
        "mc_p": pooled["mc_p"] * hypothesis.sides / 2,
    }


class ChiSquareSteps(StepForm):
    """The form of this test. Its statistic gives z, and the signed root in place of a variance that is always 1."""

    def columns(self, estimates: np.ndarray, variances: np.ndarray) -> dict[str, np.ndarray]:
        return pooled_chi_square(variances[:, None], self.rule, self.hypothesis)

    def variance(self, within: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().variance(np.ones_like(within), between)

    def tested(self, centre: np.ndarray, within: np.ndarray, between: np.ndarray) -> dict[str, np.ndarray]:
        total, inverse_df = self.variance(within, between)
        p = UPPER_TAIL.test(centre, np.sqrt(total), 1 / inverse_df, 0.0)["p"]
        return _as_deviate(p, within, self.hypothesis)
