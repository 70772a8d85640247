"""The Gibbs sampler's families of short chains."""

from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpmm as pmm
from jaxpmm.kernels import random
from jaxpmm.kernels.gibbs import Parameters
from jaxpmm.models.normal import reml
from jaxpmm.models.normal.design import build
from jaxpmm.models.samplers import chains, diagnostics
from jaxpmm.runtime.placement import Placement
from jaxpmm.runtime.seeds import keys
from tests.support import shared, trials

GAPPY = trials.trial(trials.frame(gaps=0.25))
TARGET = 3.0  # posterior SDs from the start


class Autoregression(NamedTuple):
    """A sweep with a known answer: each coefficient is N(TARGET, 1), with this autocorrelation."""

    rho: np.ndarray
    workspace_per_chain: int = 100

    def sweep(self, bits, state):
        terms = state.coef.shape[1]
        z = random.normal(bits, terms + state.root[0].size, state.coef.dtype).T
        coef = TARGET + self.rho * (state.coef - TARGET) + jnp.sqrt(1 - self.rho**2) * z[:, :terms]
        root = jnp.tril(jnp.eye(state.root.shape[-1]) + 0.01 * z[:, terms:].reshape(state.root.shape))
        return Parameters(coef=coef, root=root)


@pytest.fixture(scope="module")
def estimate():
    return reml.estimate(build(GAPPY, pmm.Model()))


def autoregressed(estimate, rho, m, seed=0):
    run = chains.sample(Autoregression(np.array(rho)), estimate, m, None, seed)
    return run, *diagnostics.diagnose_run(estimate.design, run, m)


@pytest.mark.parametrize("rho", [0.0, 0.15, 0.3, 0.6, pytest.param(0.95, marks=pytest.mark.slow)])
def test_draws_forget_a_distant_start_and_their_ess_is_true(estimate, rho):
    m = 4096
    found = [autoregressed(estimate, rho, m, seed) for seed in range(10)]
    coef = np.array([parameters.coef for _, parameters, _ in found]) - TARGET
    means = coef.mean(1)  # each is independent of the others
    assert abs(means.mean()) < 4 * means.std() / np.sqrt(means.size)
    assert coef.std() == pytest.approx(1, abs=0.01)
    claimed = np.mean([1 / table.ess[: coef.shape[2]] for _, _, table in found])
    assert np.mean(means**2) == pytest.approx(claimed, rel=4 * np.sqrt(2 / means.size))
    assert claimed < 2.5 / m
    assert all(rho**run.warm_up.sweeps < 0.01 for run, _, _ in found)


def test_a_sampler_too_slow_to_thin_is_warned_of(estimate):
    with pytest.warns(pmm.PmmWarning, match="mixed poorly"):
        _, _, table = autoregressed(estimate, 0.999, 100)
    assert table.rhat.max() > diagnostics.WORST_RHAT


@given(st.integers(1, 5000), st.floats(-0.2, 0.45))
def test_a_family_gives_enough_draws_and_is_not_too_alike(draws, r):
    count, length = chains.family_layout(draws, r)
    assert draws <= count * length < draws + length
    steps = np.arange(1, length + 1)
    between_two_chains = np.sum(max(r, 0) ** np.add.outer(steps, steps))
    assert (count - 1) * between_two_chains / length <= chains.MOST_KINSHIP


@pytest.mark.parametrize("df", [0.5, 3.0, 130.0])
def test_two_proposals_give_an_exact_chi_square_or_none(df):
    with jax.enable_x64(True):
        chi = np.asarray(random.try_chi(keys(0, "posterior", 1000), jnp.full(200, df)))
    assert np.isnan(chi).mean() < 1 / 400
    assert stats.kstest(chi[~np.isnan(chi)] ** 2, stats.chi2(df).cdf).pvalue > 1e-3


def test_the_diagnostics_are_those_of_the_draws():
    draws = pmm.fit(GAPPY, pmm.Model(by_arm=True), method=pmm.Bayes(64 * 48))
    values = draws.coefficients()
    for arm in GAPPY.arms:
        covariance = draws.covariance(arm)
        for i, j in zip(*np.tril_indices(len(GAPPY.visits))):
            values[f"covariance[{GAPPY.visits[j]}, {GAPPY.visits[i]}] in arm {arm!r}"] = covariance[:, i, j]
    table = draws.diagnostics.set_index("parameter").loc[values.columns]
    # The table may also count a few draws past M.
    np.testing.assert_allclose((values.mean() - table["mean"]) / table.sd, 0, atol=0.03)
    np.testing.assert_allclose(values.std(), table.sd, rtol=0.03)


def test_draws_that_stay_on_an_accelerator_give_the_same_answers(tmp_path):
    method = pmm.Bayes(300)
    on_host = pmm.fit(GAPPY, method=method)
    with mock.patch.object(Placement, "on_cpu", False):
        resident = pmm.fit(GAPPY, method=method)
        means = pmm.impute(resident, "J2R").means()
    assert isinstance(resident.parameters.coef, jax.Array)
    np.testing.assert_allclose(np.asarray(resident.parameters.root), on_host.parameters.root, atol=1e-9)
    np.testing.assert_allclose(resident.diagnostics.iloc[:, 1:], on_host.diagnostics.iloc[:, 1:], rtol=1e-7)
    np.testing.assert_allclose(resident.covariance(), on_host.covariance(), rtol=1e-9)
    resident.save(tmp_path / "draws.npz")
    for draws in (on_host, pmm.load(tmp_path / "draws.npz")):
        np.testing.assert_allclose(pmm.impute(draws, "J2R").means(), means, rtol=1e-9)


def assert_agree(a, b):
    """Means and SDs, within their Monte Carlo errors. A covariance's tails allow a kurtosis of up to 5."""
    error = np.sqrt(1 / a.ess + 1 / b.ess)
    assert (np.abs(a["mean"] - b["mean"]) / a.sd / error).max() < 4
    assert (np.abs(np.log(a.sd / b.sd)) / error).max() < 4


def every_draw(trial, method):
    """The diagnostics, with the mean and SD of all the draws."""
    draws = pmm.fit(trial, method=method)
    rows, columns = np.tril_indices(len(trial.visits))
    values = np.hstack([draws.coefficients(), draws.covariance()[:, rows, columns]])
    return draws.diagnostics.assign(mean=values.mean(0), sd=values.std(0))


def test_short_chains_agree_with_long_ones():
    assert_agree(every_draw(GAPPY, pmm.Bayes(4000)), every_draw(GAPPY, pmm.Bayes(4000, chains=8)))


def heavy_dropout():
    data = trials.frame(200, dropout=0, gaps=0.1)
    first = data.groupby("id").y.transform("first")
    leaves = first > first.quantile(0.4)
    return trials.trial(data.assign(y=data.y.mask(leaves & (data.week > np.where(data.id % 2, 2, 4)))))


@pytest.mark.slow
@pytest.mark.parametrize("make", [shared.fev, pytest.param(shared.bcva, marks=pytest.mark.study), heavy_dropout])
def test_short_chains_agree_with_long_ones_and_with_nuts(make):
    trial = make()
    short = every_draw(trial, pmm.Bayes(10_000))
    assert short.ess.min() > 2500
    assert_agree(short, every_draw(trial, pmm.Bayes(10_000, chains=16)))
    assert_agree(short, every_draw(trial, pmm.Bayes(2000, sampler="nuts")))


@pytest.mark.parametrize(("draws", "thin"), [(1, 1), (3, 2), (chains.BLOCK, 3)])
def test_a_block_in_one_call_is_its_sweeps_one_by_one(estimate, draws, thin):
    data = Autoregression(rho=np.array(0.8))
    bits = keys(1, "posterior", 5)
    state = jax.tree.map(lambda leaf: np.repeat(leaf, 5, 0), estimate.parameters)
    with jax.enable_x64(True):
        *last, drawn = chains.advance(data, bits, state, chains.Block(np.int32(draws), np.int32(thin)))
        for draw in range(draws):
            for _ in range(thin):
                bits, state, _ = chains.advance(data, bits, state, None)
            np.testing.assert_allclose(np.asarray(drawn.coef)[draw], state.coef, atol=1e-12)
    np.testing.assert_array_equal(last[0], bits)
    np.testing.assert_allclose(last[1].root, state.root, atol=1e-12)
