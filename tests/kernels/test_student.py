import jax
import numpy as np
import pytest
from scipy import stats

from jaxpmm.kernels.student import tails, upper_quantile

DF = np.array([1, 1.01, 1.5, 2, 2.7, 4, 7, 12, 19.9, 40, 171.3, 1e3, 1e5, 1e9, np.inf])[:, None]
P = np.r_[10.0 ** np.arange(-15, -0.9, 0.25), 0.15, 0.2, 0.3, 0.4, 0.45, 0.49, 0.499, 0.6, 0.975]


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_tails_match_scipy():
    x = stats.t.isf(P, DF)
    below, above = jax.jit(tails)(x, 1 / DF)
    np.testing.assert_allclose(above, stats.t.sf(x, DF), rtol=1e-9)
    np.testing.assert_allclose(below, stats.t.cdf(x, DF), rtol=1e-9)


def test_quantiles_match_scipy():
    np.testing.assert_allclose(jax.jit(upper_quantile)(P, 1 / DF), stats.t.isf(P, DF), rtol=1e-9)


def test_less_than_one_degree_of_freedom():
    df, p = np.array([[0.1], [0.3], [0.7]]), np.array([0.1, 0.025, 0.005])
    np.testing.assert_allclose(jax.jit(upper_quantile)(p, 1 / df), stats.t.isf(p, df), rtol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs", "firsts"),
    [(lambda x, eta: tails(x, eta)[1], stats.t.sf, [-1.0, 0.0, 2.5]), (upper_quantile, stats.t.isf, [0.025, 0.3])],
)
def test_two_derivatives_in_both_arguments(ours, theirs, firsts):
    gradient, hessian = (jax.jit(f(lambda v: ours(*v))) for f in (jax.grad, jax.hessian))
    for at in (np.array([first, eta]) for first in firsts for eta in (0.002, 0.1, 0.9)):
        steps = 1e-6 * np.eye(2)
        slopes = [(theirs((at + h)[0], 1 / (at + h)[1]) - theirs((at - h)[0], 1 / (at - h)[1])) / 2e-6 for h in steps]
        np.testing.assert_allclose(gradient(at), slopes, rtol=1e-5, atol=1e-8)
        curvatures = [(gradient(at + h) - gradient(at - h)) / 2e-6 for h in steps]
        np.testing.assert_allclose(hessian(at), curvatures, rtol=1e-4, atol=1e-6)
