"""Surfaces in NumPy: nothing is compiled, and the numbers are those of JAX and SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpmm as pmm
from jaxpmm.kernels.student import tails, upper_quantile
from jaxpmm.results.hypothesis import Hypothesis
from jaxpmm.sensitivity import host
from jaxpmm.sensitivity.box import Box
from jaxpmm.sensitivity.grid import halton
from jaxpmm.sensitivity.quadratic import Conclusion, Quadratic
from jaxpmm.sensitivity.series import Series

CONCLUSION = Conclusion(side=np.float64(-1), value=np.float64(0.1), tail=np.float64(0.025))
POINTS = np.array([[0.0, 0.0], [1.5, -2.0], [-3.0, 0.25], [9.0, 1.0]])


def test_a_tipping_point_and_a_small_grid_compile_nothing(example_imputed, caplog):
    surface = pmm.surface(example_imputed, [pmm.Delta(1, arm="Placebo"), pmm.Delta(1, arm="Active")])
    axis = np.linspace(-8, 8, 101)
    jax.clear_caches()
    with jax.log_compiles():
        tipping = surface.tipping_point([0, 1])
        grid = surface.grid(axis, axis)
        boundary = surface.boundary(axis, axis)
    assert caplog.records == []
    assert tipping.point.p == pytest.approx(0.05, abs=1e-12)
    np.testing.assert_allclose(grid.p, 2 * stats.t.sf(np.abs(grid.statistic), grid.df), rtol=1e-9)
    np.testing.assert_allclose(surface(boundary[surface.names].to_numpy()).p, 0.05, rtol=1e-9)


@given(df=st.floats(1, 1e9) | st.just(np.inf), p=st.floats(1e-12, 0.45))
def test_students_t_in_numpy_is_scipys(df, p):
    eta = np.array([1 / df])
    x = upper_quantile(np.array([p]), eta, np)
    assert stats.t.sf(x, df) == pytest.approx(p, rel=1e-8)
    assert tails(x, eta, np)[1] == pytest.approx(p, rel=1e-8)


def test_a_large_grid_in_jax_has_the_same_numbers(surface, monkeypatch):
    small = surface.evaluate(POINTS)
    monkeypatch.setattr(host, "MOST_FLOATS", 0)
    np.testing.assert_allclose(surface.evaluate(POINTS), small, rtol=1e-11)


@given(width=st.integers(1, 8), count=st.integers(1, 900))
def test_haltons_sequence_is_scipys(width, count):
    np.testing.assert_allclose(halton(width, count), stats.qmc.Halton(width, scramble=False).random(count), atol=1e-15)


def forms(exact):
    rng = np.random.default_rng(0)
    yield exact
    yield Quadratic(exact.centre, exact.within, exact.between, rng.normal(size=(99, 3)), exact.rule, Hypothesis())
    degrees = np.array([[0, 0], [1, 0], [0, 2], [3, 1]])
    box = Box(np.full(2, -4.0), np.full(2, 4.0))  # the last point is outside
    yield Series(box, degrees, rng.normal(size=(4, 3)) / 10, 3, Hypothesis())


def test_complex_step_slopes_equal_differences(surface):
    for form in forms(surface.form):
        slack, slope = host.slack_and_slope(form, CONCLUSION, POINTS)
        ahead, behind = (
            np.column_stack([host.slack(form, CONCLUSION, POINTS + step) for step in size * np.eye(2)])
            for size in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(slack, host.slack(form, CONCLUSION, POINTS), rtol=1e-12)
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-8)
