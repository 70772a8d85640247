import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpmm.kernels import lapack, linalg
from tests.support.programs import divided_batches


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def matrices(*batch, size):
    x = np.random.default_rng(0).normal(size=(*batch, size, 2 * size))
    return x @ x.mT


def everything(a, b):
    lower, root = linalg.cholesky(a), linalg.inverse_root(a)
    return lower, root, linalg.covariance_of(root), linalg.solve(lower, b)


@pytest.mark.parametrize(("batch", "size"), [((3, 2), 4), ((40, 9), 30), ((1, 101), 25), ((2, 3), 90)])
@pytest.mark.parametrize("vmaps", [0, 2])
def test_batches_match_numpy_and_are_never_divided_among_threads(batch, size, vmaps):
    a, b = matrices(*batch, size=size), np.random.default_rng(1).normal(size=(*batch, size))
    function = jax.jit(jax.vmap(jax.vmap(everything)) if vmaps else everything)
    lower = np.linalg.cholesky(a)
    for found, wanted in zip(
        function(a, b), (lower, np.linalg.inv(lower), a, np.linalg.solve(a, b[..., None])[..., 0])
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-9)
    assert divided_batches(function.lower(a, b).as_text()) == []


def test_the_check_for_divided_batches_finds_one():
    for function in (jax.numpy.linalg.cholesky, jax.numpy.linalg.inv):
        assert divided_batches(jax.jit(function).lower(matrices(100, size=30)).as_text())


@given(st.sampled_from([(None, 0), (0, None), (0, 0)]), st.booleans())
def test_either_side_of_a_solve_can_be_mapped(axes, transpose):
    lower, b = np.linalg.cholesky(matrices(5, 3, size=4)), np.random.default_rng(1).normal(size=(5, 3, 4, 2))
    lower, b = (x if axis == 0 else x[0] for x, axis in zip((lower, b), axes))
    found = jax.vmap(lapack.backward if transpose else lapack.forward, axes)(lower, b)
    np.testing.assert_allclose(found, np.linalg.solve(lower.mT if transpose else lower, b), atol=1e-12)


def test_a_failed_factor_leaves_the_rest_of_its_piece_alone():
    a = matrices(400, size=20)
    a[7] *= -1
    assert np.flatnonzero(np.isnan(linalg.cholesky(a)).any((1, 2))).tolist() == [7]


def test_the_gradient_of_an_inverse_root_matches_differences():
    x, weight, along = np.random.default_rng(2).normal(size=(3, 2, 4, 4))

    def total(x, inverse_root):
        return (weight * inverse_root(x @ x.mT + np.eye(4))).sum()

    ends = [total(x + h * along, lambda a: np.linalg.inv(np.linalg.cholesky(a))) for h in (1e-6, -1e-6)]
    slope = np.sum(jax.grad(total)(x, linalg.inverse_root) * along)
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)
