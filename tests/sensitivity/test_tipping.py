import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxpmm as pmm
from jaxpmm import Delta


def test_the_criterion_is_met_at_the_tipping_point(example_imputed, surface):
    found = surface.tipping_point(direction=[-1, 2], alpha=0.1)
    analysed = pmm.ancova(
        example_imputed, delta=[Delta(found.delta[0], arm="Placebo"), Delta(found.delta[1], arm="Active")]
    )
    assert analysed.contrast().p == pytest.approx(0.1, abs=1e-10)
    assert surface(surface.tipping_point([0, 1], on="upper", value=1.0).delta).upper == pytest.approx(1.0, abs=1e-9)
    assert surface(surface.tipping_point([0, 1], on="estimate").delta).estimate == pytest.approx(0, abs=1e-9)
    assert surface(surface.tipping_point([0, -1], on="lower", value=-6).delta).lower == pytest.approx(-6, abs=1e-9)


def test_it_says_when_it_tips_twice_never_or_was_not_significant(surface):
    twice = surface.tipping_point([0, 1])
    assert "more than once" in twice.message
    np.testing.assert_allclose(surface(np.outer(twice.crossings, [0, 1])).p, [0.05, 0.05])
    for status, words, options in [
        ("never", "never tips", {}),
        ("not significant", "Not significant", {"alpha": 1e-9}),
    ]:
        with pytest.warns(pmm.PmmWarning, match=words):
            found = surface.tipping_point([0, -1], **options)
        assert (found.status, found.tips, np.isnan(found.delta).all()) == (status, False, True)


def test_one_delta_needs_no_direction(example_imputed, surface):
    found = pmm.surface(example_imputed, Delta(1, arm="Placebo")).tipping_point()
    assert found.delta[0] == pytest.approx(surface.tipping_point([-1, 0]).delta[0])


def test_it_is_differentiable_in_direction_and_alpha(surface):
    def distance(v):
        return surface.tipping_point(direction=v[:2], alpha=v[2]).delta[1]

    at = np.array([-0.3, 1.0, 0.05])
    expected = [(distance(at + h) - distance(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(jax.grad(distance))(jnp.array(at)), expected, rtol=1e-6)
    in_float32 = jax.vmap(distance)(jnp.array([at, -at * [1, 1, -1]]))
    np.testing.assert_allclose(in_float32, [distance(at), np.nan], rtol=1e-4)


def test_its_monte_carlo_error_is_the_spread_over_seeds(example, arms):
    draws = (pmm.fit(example, method=pmm.Bayes(100), seed=seed) for seed in range(80))
    found = [pmm.surface(pmm.impute(one), arms).tipping_point([0, 1]) for one in draws]
    assert np.mean([x.mc_error[1] for x in found]) == pytest.approx(np.std([x.delta[1] for x in found]), rel=0.25)


def test_the_boundary_has_both_branches(surface):
    boundary = surface.boundary([-20, 20], [-20, 30])
    assert set(boundary.side) == {"above", "below"}
    np.testing.assert_allclose(surface(boundary[surface.names].to_numpy()).p, 0.05, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"norm": "l1"},
        {"norm": "max"},
        {"bounds": (-0.3, None)},
        {"covariance": [[4, 1.5], [1.5, 1]], "bounds": (-1, 9)},
    ],
)
def test_the_smallest_tipping_delta_beats_every_point_of_the_boundary(surface, options):
    found = surface.smallest_tipping(**options)
    points = surface.boundary(np.linspace(-8, 8, 801), np.linspace(-8, 8, 801))[surface.names].to_numpy()
    lower = options.get("bounds", [-np.inf])[0]
    white = np.linalg.solve(
        np.linalg.cholesky(options.get("covariance", np.eye(2))), points[(points >= lower).all(1)].T
    )
    best = np.linalg.norm(white, {"l1": 1, "max": np.inf}.get(options.get("norm"), 2), axis=0).min()
    assert best - 0.02 < found.distance <= best + 1e-5
    assert surface(found.delta).p == pytest.approx(0.05, abs=1e-8)
    assert found.delta.min() >= lower


def test_bounds_can_make_tipping_impossible(surface):
    with pytest.warns(pmm.PmmWarning, match="never tips"):
        assert not surface.smallest_tipping(bounds=(-0.01, 0.01)).tips


def test_a_delta_for_each_subject(example, example_imputed):
    surface = pmm.surface(example_imputed, Delta(1).each(example, "subject"))
    found = surface.smallest_tipping()
    constraint = {"type": "eq", "fun": lambda d: np.log(surface(d).p / 0.05)}
    other = optimize.minimize(lambda d: d @ d, np.zeros(len(found.delta)), jac=lambda d: 2 * d, constraints=constraint)
    assert found.distance == pytest.approx(np.sqrt(other.fun), rel=1e-4)
    ranked = surface.influence()
    assert ranked.p_slope.abs().is_monotonic_decreasing
    p = [pmm.ancova(example_imputed, delta=Delta(x, subjects=ranked.subject[0])).contrast().p for x in (-0.01, 0.01)]
    assert ranked.p_slope[0] == pytest.approx((p[1] - p[0]) / 0.02, rel=1e-5)


def test_the_probability_that_the_conclusion_holds(example_imputed):
    surface = pmm.surface(example_imputed, Delta(1, arm="Active"))
    found = surface.probability(dist.Normal(1.0, 15.0))
    assert found.probability == pytest.approx(
        stats.norm.cdf(surface.tipping_point().delta[0], 1, 15), abs=4 * found.mc_error
    )
