"""Heteroscedasticity-consistent variances of least squares: sum_i a_i^2 w_i e_i^2, for an estimate sum_i a_i y_i."""

import numpy as np
from jaxtyping import Float

from ..data.trial import Trial
from ..errors import SpecificationError
from ..models.formula.terms import Regression

MODEL = "model"
VCOVS = (MODEL, "hc0", "hc1", "hc2", "hc3")
FITTED_EXACTLY = 1e-9  # a leverage this near to one is taken as one


def inflation(trial: Trial, regression: Regression, vcov: str) -> Float[np.ndarray, " subjects"]:
    """Each w_i. With the leverage h_i, HC0 to HC3 have 1, N / (N - p), 1 / (1 - h_i) and 1 / (1 - h_i)^2."""
    subjects = len(regression.q)
    if vcov == "hc0":
        return np.ones(subjects)
    if vcov == "hc1":
        return np.full(subjects, subjects / regression.df)
    unexplained = 1 - np.sum(regression.q**2, axis=1)
    alone = unexplained < FITTED_EXACTLY
    if alone.any():
        raise SpecificationError(
            f"The ANCOVA fits subject {trial.named(alone)} exactly, as it does anyone who is alone in a level of a "
            f"covariate, so vcov={vcov!r} would divide by zero. Merge that level with another, or use vcov='hc1'."
        )
    return 1 / unexplained if vcov == "hc2" else 1 / unexplained**2
