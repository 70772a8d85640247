"""The sums behind risk sets, against NumPy."""

import jax
import numpy as np
import pytest

from jaxpmm.kernels.risk_sets import BLOCK, FEW_BLOCKS, running, summed_products


@pytest.mark.parametrize("blocks", [1, 3, FEW_BLOCKS + 1])
def test_sums_over_rows(blocks):
    a, b = np.random.default_rng(blocks).normal(size=(2, 3, blocks * BLOCK))
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(running)(a), np.cumsum(a, -1) - a, atol=1e-12)
        np.testing.assert_allclose(jax.jit(summed_products)(a[:, None], b), a @ b.T, atol=1e-12)
