"""The variance of a mean of correlated draws, against autoregressive chains whose answer is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpmm.models.samplers.chains import family_layout
from jaxpmm.results.chains import Chains, variance_of_mean

RUNS = 400


def autoregressive(r, m, chains):
    """Runs by draws, and the exact variance of a run's mean. The chains of a family step from one stationary parent."""
    rng = np.random.default_rng(0)
    state = rng.normal(size=(RUNS, chains.families))[:, np.arange(chains.number) % chains.families]
    steps = []
    for _ in range(-(-m // chains.number)):
        state = r * state + np.sqrt(1 - r**2) * rng.normal(size=state.shape)
        steps.append(state)
    total = 0.0
    for family in range(chains.families):
        step, chain = np.divmod(np.arange(family, m, chains.families), chains.number)
        apart = np.where(chain[:, None] == chain, abs(step[:, None] - step), step[:, None] + step + 2)
        total += np.sum(r**apart)
    return np.hstack(steps)[:, :m], total / m**2


def stated(draws, chains):
    return variance_of_mean(draws - draws.mean(1, keepdims=True), chains)


@pytest.mark.parametrize("r", [0.0, 0.1, 0.2, 0.33])
@pytest.mark.parametrize("m", [100, 500, 1000, 4096])
def test_the_gibbs_samplers_families_get_their_exact_error(r, m):
    siblings, _ = family_layout(max(m // 64, 32), r)
    chains = Chains(number=64 * siblings, families=64)
    draws, exact = autoregressive(r, m, chains)
    assert np.sqrt(exact / stated(draws, chains).mean()) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("r", [-0.3, 0.0, 0.15, 0.3, 0.6, 0.8])
@pytest.mark.parametrize(("m", "count"), [(200, 4), (1000, 4), (1001, 16)])
def test_long_chains_get_their_exact_error(r, m, count):
    chains = Chains(number=count, families=count)
    draws, exact = autoregressive(r, m, chains)
    assert np.sqrt(exact / stated(draws, chains).mean()) == pytest.approx(1, abs=0.1)


def test_draws_that_show_no_correlation_keep_the_standard_error_of_a_mean():
    chains = Chains(number=704, families=64)
    draws, _ = autoregressive(0.0, 1000, chains)
    plain = draws.var(1, ddof=1) / 1000
    np.testing.assert_allclose(stated(draws, None), plain)
    assert np.isclose(stated(draws, chains), plain).mean() > 0.9


@settings(max_examples=50, derandomize=True, deadline=None)
@given(m=st.integers(2, 300), families=st.integers(1, 9), siblings=st.integers(1, 5), unit=st.floats(1e-6, 1e6))
def test_any_layout_gives_a_positive_variance_in_the_draws_units(m, families, siblings, unit):
    chains = Chains(number=families * siblings, families=families)
    draws = np.random.default_rng(m).normal(size=(3, m)).cumsum(1)
    assert (stated(draws, chains) > 0).all()
    np.testing.assert_allclose(stated(-unit * draws, chains), unit**2 * stated(draws, chains))
    assert not stated(np.zeros((1, m)), chains).any()
