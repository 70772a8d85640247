"""The exact surface, for analyses that are linear in the deltas."""

import numpy as np
from scipy.special import ndtri, stdtrit

from ..errors import SpecificationError
from ..results.columns import monte_carlo_error
from ..runtime.placement import fetch
from .base import AnySurface
from .box import Box
from .quadratic import Conclusion, Quadratic
from .tipping import roots_on_host
from .traceable import TraceableSurface


class Surface(TraceableSurface):
    """The pooled result as an exact function of the deltas. It works under jit, vmap, grad and hessian.

    A JAX array is worked on in its own dtype. Anything else is worked on in float64, and gives NumPy values.

    Attributes:
        about: The deltas, the contrast, the hypothesis and the notes.
        form: The coefficients of the estimate, which is linear in the deltas, and of its mean squares.
    """

    form: Quadratic

    @property
    def error(self) -> float:
        """How far the surface is from the analysis, in standard errors: zero."""
        return 0.0

    def crossings(self, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, bool]:
        return roots_on_host(self.form, conclusion, start, direction)

    def distance_error(self, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray, t: float) -> float:
        if self.form.rule.exact:
            return 0.0
        delta = start + t * direction
        _, gradients = self.slopes(conclusion, delta[None])
        return float(self._slack_error(conclusion, delta) / abs(gradients[0] @ direction))

    def _slack_error(self, conclusion: Conclusion, delta: np.ndarray) -> float:
        form = fetch(self.form)
        tail = conclusion.tail
        se = self(delta).se
        if form.samples is not None and tail is not None:
            # The error of a quantile of B normal samples: se * sqrt(tail (1 - tail) / B), over the density there.
            density = np.exp(-(ndtri(tail) ** 2) / 2) / np.sqrt(2 * np.pi)
            return float(se * np.sqrt(tail * (1 - tail) / len(form.samples)) / density)

        def slack(centre: np.ndarray, within: np.ndarray, between: np.ndarray) -> np.ndarray:
            if tail is None:
                return np.array([conclusion.side * centre])
            variance, inverse_df = form.rule.combine(within, between)
            with np.errstate(divide="ignore"):
                critical = stdtrit(1 / inverse_df, tail)
            return np.array([conclusion.side * centre + critical * np.sqrt(variance)])

        replicates = self.about.source
        assert not callable(replicates)
        return float(monte_carlo_error(replicates.units(form, delta), slack, np.asarray(se), form.rule.chains)[0])

    def _check_slopes(self) -> None:
        if self.form.samples is not None:
            raise SpecificationError("A percentile p-value has no useful slope. Use interval='normal'.")

    def _smooth(self, box: Box, tolerance: float | None, most_points: int | None) -> AnySurface:
        return self
