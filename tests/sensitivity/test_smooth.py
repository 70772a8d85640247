import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxpmm as pmm
from tests.support.surfaces import formula

ARMS = [pmm.Delta(1, arm="Placebo"), pmm.Delta(1, arm="Active")]
BOX = [(-8, 8), (-8, 8)]
RESPONDER = {"analysis": pmm.responder, "at_most": -30, "of": "percent change"}


@pytest.fixture(scope="module")
def curved():
    """3 + sin(x / 4) - y / 2 + x y / 50, with an SE of exp(y / 40)."""
    surface = formula(lambda d: 3 + np.sin(d[0] / 4) - d[1] / 2 + d[0] * d[1] / 50, 2, lambda d: np.exp(d[1] / 40), 30)
    return surface.smooth(BOX, tolerance=1e-6)


@pytest.fixture(scope="module")
def responders(example_draws):
    imputed = pmm.impute(example_draws)
    return imputed, pmm.surface(imputed, ARMS, **RESPONDER).smooth(BOX)


def analysed(imputed, point):
    deltas = [delta.times(amount) for delta, amount in zip(ARMS, point)]
    return pmm.responder(imputed, delta=deltas, at_most=-30, of="percent change", visit=8).contrast()


def test_a_responder_surface_is_within_its_error_at_new_points(responders):
    imputed, smooth = responders
    points = np.random.default_rng(0).uniform(-8, 8, (12, 2))
    wanted = pd.DataFrame([analysed(imputed, point) for point in points])
    found = smooth(points)
    assert 0 < smooth.error <= smooth.mc_error
    for name in ("estimate", "lower", "upper"):
        # The error is the largest of a sample, so another sample may pass it, but not by far.
        assert (abs(getattr(found, name) - wanted[name]) / wanted.se).max() < 1.5 * smooth.error
    assert smooth([0, 0]).p == pytest.approx(analysed(imputed, [0, 0]).p, rel=1e-9)
    assert f"{smooth.error:.2g} SE" in smooth.notes["Smoothing"]


def test_a_tipping_point_is_the_analysis_own(responders):
    imputed, smooth = responders
    found = smooth.thorough().tipping_point([-1, 1])
    there = analysed(imputed, found.delta)
    assert found.point.p == there.p
    assert analysed(imputed, found.delta * (1 - 1e-4)).p < 0.05 <= there.p
    again = smooth.reimputed.thorough().tipping_point([-1, 1])
    assert found.distance == pytest.approx(again.distance, rel=1e-3)
    assert found.mc_error == pytest.approx(again.mc_error, rel=0.3)


def test_derivatives_are_those_of_the_formula(curved):
    d = jnp.array([8.0, -1.0])  # on the edge
    slope = jax.jit(jax.grad(lambda d: curved(d).estimate))(d)
    np.testing.assert_allclose(slope, [np.cos(2) / 4 - 1 / 50, -1 / 2 + 8 / 50], atol=1e-4)
    bend = jax.hessian(lambda d: curved(d).estimate)(d)
    np.testing.assert_allclose(bend, [[-np.sin(2) / 16, 1 / 50], [1 / 50, 0]], atol=1e-3)
    statistic = (3 + np.sin(2) + 1 / 2 - 8 / 50) / np.exp(-1 / 40)
    assert jax.vmap(curved)(d[None]).p[0] == pytest.approx(2 * stats.t.sf(statistic, 30), rel=1e-4)


def test_it_does_not_extrapolate(curved):
    for outside in (
        lambda: curved([8.1, 0]),
        lambda: curved(jnp.array([8.1, 0])),
        lambda: curved.grid([0, 9], [0]),
        lambda: curved.boundary([-9, 8], [-8, 8]),
        lambda: curved.tipping_point([0, 1], start=[-9, 0]),
        lambda: curved.influence([9, 0]),
        lambda: curved.probability(dist.Normal(np.zeros(2), 6)),
    ):
        with pytest.raises(pmm.SpecificationError, match=r"outside this smooth surface's box \(x from -8 to 8"):
            outside()
    value, slope = jax.jit(jax.value_and_grad(lambda d: curved(d).estimate))(jnp.array([8.1, 0]))
    assert np.isnan([value, *slope]).all()
    with pytest.warns(pmm.PmmWarning, match="does not tip within the box.* y = -8"):
        assert curved.tipping_point([0, -1]).status == "never"


def test_a_boundary_is_where_the_formula_tips(curved):
    points = curved.boundary([-8, 8], [-8, 8])[["x", "y"]].to_numpy()
    assert len(points) > 100
    np.testing.assert_allclose(curved.reimputed(points).p, 0.05, atol=1e-5)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(width=st.integers(1, 3), seed=st.integers(0, 1000))
def test_any_smooth_formula_is_matched_in_any_box(width, seed):
    random = np.random.default_rng(seed)
    low = random.uniform(-3, 1, width)
    high = low + random.uniform(0.5, 3, width)
    weights = random.uniform(-0.4, 0.4, width)
    surface = formula(lambda d: np.tanh(d @ weights), width, lambda d: 2 + np.sin(d[0]), null=0.0)
    smooth = surface.smooth(np.c_[low, high])
    points = random.uniform(low, high, (20, width))
    wanted = surface(points)
    assert smooth.error <= 1e-3
    assert (abs(smooth.form.values(points)[:, 0] - wanted.estimate) / wanted.se).max() < 2e-3


def test_a_jump_cannot_be_smoothed_and_its_tipping_point_is_still_right():
    surface = formula(lambda d: 4.0 if d[0] < 1.2345 else 0.0, 1)
    with pytest.warns(pmm.PmmWarning, match="still off by up to"):
        smooth = surface.smooth((-4, 4), most_points=60)
    assert smooth.error > 0.5
    assert smooth.tipping_point([1]).distance == pytest.approx(1.2345, rel=1e-4)


def test_what_has_no_smooth_surface_is_refused():
    def fails(d):
        if d[0] > 3:
            raise pmm.FitError("It separates.")
        return d[0]

    with pytest.raises(pmm.FitError, match=r"fails at x = 4, so use a smaller box\. It separates"):
        formula(fails, 1).smooth([(-4, 4)])
    with pytest.raises(pmm.SpecificationError, match="does not follow from its estimate"):
        formula(sum, 1, null=0.3).smooth([(-4, 4)])
    with pytest.raises(pmm.SpecificationError, match="at most 5 deltas"):
        formula(sum, 6).smooth([(-4, 4)] * 6)
    for box in ([(-4, 4)], [(4, -4), (0, 1)], [(0, np.inf), (0, 1)], "wide"):
        with pytest.raises(pmm.SpecificationError, match="The box"):
            formula(sum, 2).smooth(box)


def test_an_exact_surface_is_its_own_smooth_one(example_imputed):
    surface = pmm.surface(example_imputed, ARMS)
    smooth = surface.smooth(BOX)
    assert smooth.error == 0
    assert smooth([1, 2]) == surface([1, 2])


@pytest.mark.slow
def test_the_smallest_tipping_point_is_confirmed(responders):
    imputed, smooth = responders
    found = smooth.smallest_tipping()
    assert found.point.p == analysed(imputed, found.delta).p >= 0.05
    assert analysed(imputed, found.delta * (1 - 1e-4)).p < 0.05
    boundary = smooth.boundary([-8, 8], [-8, 8])[smooth.names]
    assert found.distance == pytest.approx(np.linalg.norm(boundary, axis=1).min(), abs=3 * found.mc_error.max())
    bounded = smooth.smallest_tipping(bounds=([0, -8], [0, 8]))
    assert bounded.distance == pytest.approx(smooth.thorough().tipping_point([0, 1]).distance, rel=1e-3)


@pytest.mark.slow
def test_a_traced_tipping_point_has_the_formulas_slope():
    smooth = formula(lambda d: 3 - d[0] / 2, 1).smooth([(-8, 8)])
    distance, slope = jax.value_and_grad(lambda alpha: smooth.tipping_point(alpha=alpha).distance)(0.05)
    z = stats.norm.isf(0.025)
    assert (distance, slope) == pytest.approx((2 * (3 - z), 1 / stats.norm.pdf(z)), rel=1e-4)


@pytest.mark.parametrize("kind", ["exact", "smooth"])
def test_a_probability_has_the_closed_forms_derivatives_in_its_prior(example_imputed, kind):
    if kind == "exact":
        surface = pmm.surface(example_imputed, ARMS[1])
    else:
        surface = formula(lambda d: 3 - d[0] / 2, 1).smooth([(-12, 12)])
    tips_at = surface.tipping_point().distance

    def estimated(parameters):
        return surface.probability(dist.Normal(*parameters)).probability

    def closed(parameters):
        return jax.scipy.stats.norm.cdf(tips_at, *parameters)

    at = jnp.array([tips_at - 1, 1.5])
    value, slope = jax.jit(jax.value_and_grad(estimated))(at)
    # Each is a mean of 100,000 terms whose SD is below 0.5, so this is four standard errors.
    tolerance = 4 * 0.5 / np.sqrt(100_000)
    assert value == pytest.approx(closed(at), abs=tolerance)
    np.testing.assert_allclose(slope, jax.grad(closed)(at), atol=tolerance)
    if kind == "smooth":
        np.testing.assert_allclose(jax.jit(jax.hessian(estimated))(at), jax.hessian(closed)(at), atol=2 * tolerance)
        assert np.isnan(jax.jit(jax.value_and_grad(estimated))(jnp.array([0.0, 9.0]))[1]).all()


def test_what_cannot_be_traced_says_so(curved):
    def shifted_half_normal(x):
        return dist.TransformedDistribution(dist.HalfNormal(jnp.ones(2)), dist.transforms.AffineTransform(x, 1.0))

    fixed = dist.Normal(np.zeros(2), 1.0)
    for message, function in [
        ("edge of the prior's support", lambda x: curved.probability(dist.Uniform(-jnp.ones(2), x))),
        ("edge of the prior's support", lambda x: curved.probability(shifted_half_normal(x))),
        ("must be plain numbers", lambda x: curved.probability(fixed, alpha=x)),
        ("must be plain numbers", lambda x: curved.grid([x], [0])),
        ("must be plain numbers", lambda x: curved.smallest_tipping(alpha=x)),
        ("Use its smooth", lambda x: curved.reimputed.probability(dist.Normal(jnp.ones(2) * x))),
        ("Use its smooth", lambda x: curved.reimputed.tipping_point([x, 1])),
    ]:
        with pytest.raises(pmm.SpecificationError, match=message):
            jax.eval_shape(jax.grad(lambda x, function=function: function(x)[0]), 0.05)
    inside_jit = jax.jit(lambda x: x * curved.probability(fixed, draws=500).probability)(1.0)
    assert inside_jit == pytest.approx(curved.probability(fixed, draws=500).probability)
