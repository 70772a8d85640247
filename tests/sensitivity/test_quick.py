"""Searches and smooth surfaces that run few analyses, against the thorough ones and against formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxpmm as pmm
from jaxpmm.errors import quiet
from tests.plan.test_follow_up import counts, times
from tests.support.surfaces import formula

Z = stats.norm.isf(0.025)
NEAR = 0.002  # in standard errors


def quick(estimate, width=1):
    return formula(estimate, width, mc_error=0.03, quick=True)


def analyses(surface):
    return surface.about.source.cache_info().misses


def slack(point):
    return abs(point.statistic) - stats.t.isf(0.025, point.df)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "times", "logistic"])
def test_a_tipping_point_takes_ten_analyses_and_a_smooth_surface_25(kind, example_imputed, arms):
    if kind == "logistic":
        surface = pmm.surface(example_imputed, arms, analysis=pmm.responder, at_most=-8)
        box = [(-1, 1), (0, 4)]
    else:
        trial, arm = (counts(), "low") if kind == "counts" else (times(), "high")
        imputed = pmm.impute(pmm.fit(trial, "arm + x", method=pmm.Bayes(50), seed=1))
        surface = pmm.surface(imputed, [pmm.Delta(1, arm="placebo"), pmm.Delta(1, arm=arm)], "x", arm=arm)
        box = [(-1, 1), (0, 2.5)]
    found = surface.tipping_point([0, 1])
    used = analyses(surface)
    assert used <= 10
    near = max(NEAR * surface([0, 0]).se, surface.about.limit_error(np.zeros(2), 0.025) / 20)
    assert -near <= slack(found.point) * found.point.se <= 0
    assert found.message.endswith(found.later_turns)
    assert "No later crossing was sought" in found.later_turns

    smooth = surface.smooth(box)
    assert 1 + analyses(surface) - used <= 25
    assert smooth.error <= smooth.mc_error
    assert "of them left out in turn" in smooth.notes["Smoothing"]
    points = np.random.default_rng(0).uniform(*np.transpose(box), (8, 2))
    wanted = surface(points)
    # The error is the largest of a sample, so another sample may pass it, but not by far.
    assert (abs(smooth(points).upper - wanted.upper) / wanted.se).max() < 1.5 * smooth.error

    used = analyses(surface)
    confirmed = smooth.tipping_point([0, 1])
    assert analyses(surface) - used <= 10
    assert -near <= slack(confirmed.point) * confirmed.point.se <= 0
    _, conclusion = surface.concluded(None, "p", None, np.zeros(2))
    central = surface.thorough().distance_error(conclusion, np.zeros(2), np.eye(2)[1], found.distance)
    assert [found.mc_error[1], confirmed.mc_error[1]] == pytest.approx([central] * 2, rel=0.3)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10_000))
def test_the_first_crossing_is_the_thorough_searchs(seed):
    """Two effects that level off, as those of two arms do, may oppose each other. The result is a fine staircase."""
    random = np.random.default_rng(seed)
    start = random.uniform(0, 5)
    sizes = random.uniform(-8, 8, 2)
    widths = random.uniform(1, 6, 2)
    surface = quick(lambda d: np.round(start + sizes @ np.tanh(d[0] / widths), 3))
    with quiet():
        found = surface.tipping_point([1])
        wanted = surface.thorough().tipping_point([1])
    assert found.status == wanted.status
    assert bool(found.crossings.size) == bool(wanted.crossings.size)
    if wanted.crossings.size:
        between = np.linspace(found.crossings[0], wanted.crossings[0], 5)
        assert abs(slack(surface(between[:, None]))).max() <= NEAR
        assert ("other way" in found.message) <= ("other way" in wanted.message)
        assert len(found.crossings) == len(wanted.crossings) or "No later crossing was sought" in found.message


def test_a_narrow_dip_is_not_stepped_over():
    surface = quick(lambda d: Z - 0.05 + (d[0] - 4) ** 2 / 8)
    assert surface.tipping_point([1]).distance == pytest.approx(4 - np.sqrt(0.4), abs=NEAR / 0.15)


def test_a_jump_is_found_and_the_point_is_past_it():
    found = quick(lambda d: 4.0 if d[0] < 1.2345 else 0.0).tipping_point([1])
    assert 1.2345 <= found.distance < 1.2345 + NEAR


def test_never_is_said_only_after_looking_as_far_as_a_thorough_search():
    assert quick(lambda d: 4.0 if d[0] < 31 else 0.0).tipping_point([1]).distance == pytest.approx(31, abs=0.01)
    surface = quick(lambda d: 4 - np.tanh(d[0]))
    with pytest.warns(pmm.PmmWarning, match="never tips"):
        surface.tipping_point([1])
    assert analyses(surface) <= 10


def test_a_result_that_is_not_significant_is_followed_either_way():
    surface = quick(lambda d: 1 + d[0])
    with pytest.warns(pmm.PmmWarning, match="It first holds at x = 0.96"):
        assert surface.tipping_point().crossings == pytest.approx([Z - 1], abs=NEAR)
    with pytest.warns(pmm.PmmWarning, match="significant the other way.* x = -2.96"):
        assert surface.tipping_point([-1]).crossings == pytest.approx([Z + 1], abs=NEAR)


def test_a_long_step_that_fails_does_not_hide_a_crossing():
    def estimate(d):
        if d[0] > 6:
            raise pmm.FitError("It separates.")
        return 4 - (4 - Z) * (d[0] / 5) ** 4

    assert quick(estimate).tipping_point([1]).distance == pytest.approx(5, abs=NEAR)


def test_later_crossings_are_found_by_a_smooth_or_thorough_surface():
    surface = quick(lambda d: 3 - d[0] + np.sin(d[0]) / 100)
    wanted = surface.thorough().tipping_point().crossings
    assert len(wanted) == 2
    assert surface.smooth([(0, 8)]).tipping_point().crossings == pytest.approx(wanted, abs=1.1 * NEAR)


def test_a_smooth_surface_takes_more_points_where_25_are_too_few():
    surface = quick(lambda d: 3 * np.sin(d[0]) + d[1], 2)
    smooth = surface.smooth([(-8, 8), (-1, 1)])
    points = np.random.default_rng(0).uniform([-8, -1], [8, 1], (50, 2))
    assert abs(smooth(points).estimate - surface(points).estimate).max() < smooth.mc_error
    with pytest.warns(pmm.PmmWarning, match="After 25 analyses"):
        assert surface.smooth([(-8, 8), (-1, 1)], most_points=25).error > 1


@pytest.mark.parametrize("phase", [0, 0.3, 0.6])
def test_the_error_of_a_crossing_follows_the_trend_and_not_one_step(phase):
    surface = formula(lambda d: 4 - np.floor(8 * d[0] + phase) / 8, 1, mc_error=0.15, quick=True)
    assert surface.tipping_point([1]).crossing_errors[0] == pytest.approx(0.15, rel=0.15)
