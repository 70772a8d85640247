"""A pooled analysis as three Chebyshev series in the deltas, and their fit to the analysis at some points.

The series are of the estimate, log SE and sqrt(1 / df). Every pooled row has those, whatever the analysis and the
pooling rule, and any values of them give a positive SE and df.
"""

import itertools
from collections.abc import Iterator

import equinox as eqx
import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import stdtrit

from ..kernels.arrays import namespace
from ..kernels.chebyshev import series
from ..results.hypothesis import Hypothesis
from ..runtime.padding import pad
from .box import EDGE, Box
from .quadratic import Form, Moments, Point, Values

# A fit has each delta alone up to one of these degrees, and products of deltas up to a total degree that is no higher.
# Deltas that move different subjects have effects that nearly add, so they need few products.
DEGREES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 23, 31, 39, 47)
MOST_PRODUCT_DEGREE = 23
MOST_TERMS_A_POINT = 0.75
LEAST_FREEDOM = 1e-9  # one less a point's leverage, below which the point decides a term by itself
# Shapes are rounded up to multiples of these, so that fits share compiled programs.
TERMS_STEP = 32
DEGREE_STEP = 16
SCAN_POINTS = 512


class Series(Form):
    """The coefficients of a smooth surface. Outside the box it has the value at the box's nearest point.

    That is for the searches, which may step outside. What a user asks for there is refused, or is NaN.
    """

    box: Box
    degrees: Values  # terms by deltas
    coefficients: Values  # terms by the three series
    highest: int = eqx.field(static=True)  # no degree is above it
    hypothesis: Hypothesis = eqx.field(static=True)

    @property
    def spread(self) -> Values:
        """No one matrix says how the variance grows."""
        return np.zeros((self.degrees.shape[1],) * 2)

    @property
    def working_floats(self) -> int:
        terms, deltas = self.degrees.shape
        return 2 * terms + deltas * (self.highest + 1)

    def moments(self, d: Values) -> Moments:
        xp = namespace(d)
        x = self.box.scaled(d)
        x = xp.where(xp.abs(x) > EDGE, xp.sign(x.real), x)
        estimate, log_se, root_inverse_df = series(x, self.degrees, self.coefficients, self.highest)
        return Moments(estimate=estimate, se=xp.exp(log_se), inverse_df=root_inverse_df**2)

    def is_known(self, d: Values) -> Values:
        return self.box.contains(d)

    def scan(self, start: Values, direction: Values) -> Values:
        xp = namespace(start)
        return xp.linspace(0, 1, SCAN_POINTS, dtype=start.dtype) * self.box.reach(start, direction, xp)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the three series in NumPy, with a row for each point."""
        return _basis(np.asarray(self.box.scaled(points)), np.asarray(self.degrees)) @ np.asarray(self.coefficients)


def values_of(result: Point) -> np.ndarray:
    """Return what the series stand for, with a row for each point."""
    return np.column_stack([result.estimate, np.log(result.se), np.sqrt(1 / result.df)])


def errors(values: np.ndarray, exact: np.ndarray, hypothesis: Hypothesis) -> np.ndarray:
    """Return each point's larger error of the two limits estimate -+ t SE, in SEs. It bounds that of the estimate."""

    def half_width(rows: np.ndarray) -> np.ndarray:
        return np.abs(stdtrit(1 / rows[:, 2] ** 2, hypothesis.tail)) * np.exp(rows[:, 1])

    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):  # df may be infinite, and a bad fit wild
        apart = np.abs(values[:, 0] - exact[:, 0]) + np.abs(half_width(values) - half_width(exact))
    return np.where(np.isnan(apart), np.inf, apart / np.exp(exact[:, 1]))


def fit_series(box: Box, points: np.ndarray, exact: np.ndarray, hypothesis: Hypothesis) -> Series:
    """Fit least squares through the first point, with the degrees that have the least leave-one-out error.

    The first point is the one with no delta, where the surface must agree with the analysis that was reported.
    """
    x = np.asarray(box.scaled(points))
    change = exact[1:] - exact[0]

    def design(degrees: np.ndarray) -> np.ndarray:
        basis = _basis(x, degrees)
        return basis[1:] - basis[0]

    def left_out_error(degrees: np.ndarray) -> float:
        orthonormal, _ = np.linalg.qr(design(degrees))
        freedom = 1 - np.sum(orthonormal**2, axis=1)
        if freedom.min() < LEAST_FREEDOM:
            return np.inf
        residuals = change - orthonormal @ (orthonormal.T @ change)
        return float(np.mean(errors(exact[1:] - residuals / freedom[:, None], exact[1:], hypothesis)))

    width = x.shape[1]
    degrees = min(_choices_of_terms(width, MOST_TERMS_A_POINT * len(change)), key=left_out_error)
    coefficients, *_ = np.linalg.lstsq(design(degrees), change, rcond=None)
    constant = exact[0] - _basis(x[:1], degrees) @ coefficients
    terms = _rounded_up(len(degrees) + 1, TERMS_STEP)
    return Series(
        box=box,
        degrees=pad(np.vstack([np.zeros((1, width), int), degrees]), terms),
        coefficients=pad(np.vstack([constant, coefficients]), terms),
        highest=_rounded_up(int(degrees.max()) + 1, DEGREE_STEP) - 1,
        hypothesis=hypothesis,
    )


def _rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _basis(x: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Evaluate the basis, as points by terms."""
    polynomials = chebvander(x, int(degrees.max()))
    return np.prod([polynomials[:, k, degrees[:, k]] for k in range(x.shape[1])], axis=0)


def _choices_of_terms(width: int, most: float) -> Iterator[np.ndarray]:
    """Return each set of at most `most` terms, without the constant, as terms by deltas."""
    for total in DEGREES[:1] if width == 1 else DEGREES[: DEGREES.index(MOST_PRODUCT_DEGREE) + 1]:
        products = _products(width, total)
        if len(products) + width * total > most:
            return
        for degree in DEGREES:
            if degree >= total and len(products) + width * degree <= most:
                alone = [n * np.eye(width, dtype=int) for n in range(1, degree + 1)]
                yield np.vstack([*alone, products])


def _products(width: int, total: int) -> np.ndarray:
    """Return the terms in two or more deltas whose degrees add up to at most `total`."""
    every = itertools.product(range(total), repeat=width)
    chosen = [term for term in every if sum(term) <= total and term.count(0) <= width - 2]
    return np.array(chosen, int).reshape(-1, width)
