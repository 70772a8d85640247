"""Dunnett's integral, against his tables, closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from jaxpmm.results.largest_t import beyond


def correlation_of(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


@pytest.mark.parametrize(
    ("tests", "df", "sides", "critical"), [(2, 10, 2, 2.57), (4, 20, 2, 2.65), (3, np.inf, 1, 2.06), (9, 5, 1, 3.30)]
)
def test_the_published_critical_values(tests, df, sides, critical):
    correlation = correlation_of(np.full(tests, 0.5**0.5))
    assert beyond(critical - 0.005, df, correlation, sides) > 0.05 > beyond(critical + 0.005, df, correlation, sides)


@given(loadings=st.lists(st.floats(0.05, 0.99), min_size=3, max_size=3), df=st.floats(1, 1e8))
def test_the_chance_that_one_of_three_is_positive(loadings, df):
    correlation = correlation_of(np.array(loadings))
    none = 1 / 8 + np.arcsin(correlation[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    assert beyond(0.0, df, correlation, 1) == pytest.approx(1 - none, rel=1e-9)


@given(t=st.floats(0.1, 12), df=st.floats(1, 2000), r=st.floats(0.01, 0.98))
def test_two_statistics_by_an_integral_over_the_angle(t, df, r):
    """Even a tiny probability is right. The length of a spherical pair beyond R has chance (1 + R^2/df)^(-df/2)."""
    half_angle = np.arccos(r) / 2

    def chance(angle):
        return np.exp(-df / 2 * special.log1p((t / np.cos(angle)) ** 2 / df))

    wanted = sum(integrate.quad(chance, 0, end, epsabs=0)[0] for end in (half_angle, np.pi / 2 - half_angle))
    assert beyond(t, df, np.array([[1, r], [r, 1]]), 2) == pytest.approx(2 * wanted / np.pi, rel=1e-7, abs=0)


def test_correlations_that_are_not_products():
    correlation = np.array([[1, 0.7, 0.1, 0.1], [0.7, 1, 0.1, 0.1], [0.1, 0.1, 1, 0.7], [0.1, 0.1, 0.7, 1]])
    drawn = stats.multivariate_t(shape=correlation, df=9).rvs(400_000, random_state=1)
    assert beyond(2.0, 9, correlation, 2) == pytest.approx(np.mean(np.abs(drawn).max(1) > 2), abs=3e-3)
