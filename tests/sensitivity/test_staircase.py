"""A CMH surface from one pass over the imputations, against the analysis itself at each point."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm import Delta
from jaxpmm.errors import quiet
from jaxpmm.inference.cmh import Cmh
from tests.support import trials

MODEL = "sex + base*week + arm*week"
ESTIMAND = {"AE": pmm.Composite(), "LOE": "J2R"}
ARMS = [Delta(1, arm="A"), Delta(1, arm="C")]
OPTIONS = {"at_most": -25, "of": "percent change", "strata": "sex", "visit": 12}
FIELDS = ["estimate", "se", "lower", "upper", "statistic", "p"]
TERMS = ["risk difference", "log odds ratio", "cmh test"]


@functools.cache
def imputations(method=None, composite=True):
    trial = trials.trial(trials.frame(150, "ABC", dropout=0.2, seed=3), better="lower")
    return pmm.impute(pmm.fit(trial, MODEL, ESTIMAND if composite else "MAR", method or pmm.Bayes(m=24), seed=1))


def assert_is_the_analysis(imputed, deltas, axes, term=TERMS[0], throughout=(), options=OPTIONS, counted=True):
    surface = pmm.surface(imputed, deltas, analysis=pmm.cmh, arm="C", term=term, delta=list(throughout), **options)
    assert type(surface) is pmm.ReimputedSurface
    assert (surface.step_form is not None) == counted
    grid = surface.grid(*axes).to_frame()
    for (_, found), point in zip(grid.iterrows(), itertools.product(*axes), strict=True):
        moved = [*throughout, *(delta.times(amount) for delta, amount in zip(deltas, point))]
        wanted = pmm.cmh(imputed, delta=moved, **options).contrast("C", term=term)
        np.testing.assert_allclose(found[FIELDS], wanted[FIELDS].astype(float), rtol=1e-9, atol=1e-12)
        assert 1 / found.df == pytest.approx(1 / wanted.df, rel=1e-6, abs=0)
        columns = [*FIELDS, "df", "mc_estimate", "mc_se", "mc_p"]
        alone = surface.about.row_at(np.array(point, float))
        np.testing.assert_allclose(alone[columns].astype(float), wanted[columns].astype(float), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("term", TERMS)
def test_a_grid_is_the_analysis_at_every_point(term):
    assert_is_the_analysis(imputations(), ARMS, [[2.5, -40, 0], [-3, 1, 40]], term)


@pytest.mark.parametrize(
    "throughout",
    [[Delta(1.5, arm="C"), Delta(scale=0.9)], [Delta(1, sequential=True)]],
    ids=["shift and scale", "sequential"],
)
def test_any_delta_may_apply_throughout(throughout):
    assert_is_the_analysis(imputations(), ARMS, [[-2, 3], [-1, 4]], throughout=throughout)


def test_axes_may_share_an_arm_span_arms_or_move_neither():
    deltas = [Delta(-1, reason="AE", arm=["A", "C"]), Delta(0.5, units="sd", reason="LOE", arm="C"), Delta(1, arm="B")]
    options = {"at_least": -6, "of": "change", "visit": 12, "effect": TERMS[0], "margin": 0.1, "alternative": "less"}
    assert_is_the_analysis(imputations(composite=False), deltas, [[-2, 3], [-1, 2], [0, 1]], options=options)


def test_one_axis_may_shift_subjects_both_ways():
    imputed = imputations(composite=False)
    table = imputed.listing().query("source == 'imputed'")[["id", "week"]]
    delta = Delta.from_table(table.assign(shift=np.where(table.id % 2, 2.0, -0.5)))
    assert_is_the_analysis(imputed, [delta], [[-3, -1, 0.5, 2]])


@pytest.mark.parametrize(
    "deltas",
    [[Delta(1), ARMS[1]], [ARMS[0], Delta(scale=0.9, arm="C")], [ARMS[0], Delta(1, arm="C", sequential=True)]],
    ids=["overlapping", "scaled", "sequential"],
)
def test_other_deltas_impute_again(deltas):
    assert_is_the_analysis(imputations(), deltas, [[-2, 1], [1, 2]], counted=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "counted"),
    [
        (pmm.Sequential(8), True),
        (pmm.Sequential(8, bounds=(-5, 40)), False),
        (pmm.BMLMI(8, 2), False),
        (pmm.CondMean(), False),
    ],
)
def test_only_unbounded_values_under_rubins_rules_are_counted(method, counted):
    with quiet():  # of so few bootstrap samples
        assert_is_the_analysis(imputations(method, composite=False), ARMS, [[-2, 1], [1, 2]], counted=counted)


@pytest.mark.slow
def test_a_surface_runs_the_analysis_once_and_has_the_same_tipping_point(monkeypatch):
    def make():
        return pmm.surface(imputations(composite=False), ARMS, analysis=pmm.cmh, arm="C", **OPTIONS)

    with monkeypatch.context() as patch:
        patch.setattr(Cmh, "step_form", lambda *_: None)
        wanted = make().tipping_point([-1, 1])
    surface = make()
    monkeypatch.delattr(Cmh, "_by_term")
    found = surface.tipping_point([-1, 1])
    assert found.message == wanted.message
    assert found.crossings == pytest.approx(wanted.crossings, rel=1e-7)
    assert len(surface.boundary([-8, 8], [-8, 8]))


def test_a_point_with_no_estimate_gives_the_analysis_own_error():
    imputed = imputations(composite=False)
    observed = imputed.trial.y[imputed.trial.arm == 0, -1]
    options = {"at_most": np.nanmin(observed) - 0.01, "visit": 12, "effect": TERMS[1]}
    surface = pmm.surface(imputed, ARMS, analysis=pmm.cmh, arm="C", delta=Delta(-30, gaps=True), **options)
    assert np.isfinite(surface.grid([0, 1], [0, 1]).p).all()
    with pytest.raises(pmm.FitError, match="is not finite"):
        surface.grid([0, 100], [0, 1])


@settings(max_examples=8, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), term=st.sampled_from(TERMS))
def test_a_fine_grid_is_its_points_taken_alone(seed, term):
    random = np.random.default_rng(seed)
    surface = pmm.surface(imputations(), ARMS, analysis=pmm.cmh, arm="C", term=term, **OPTIONS)
    xs, ys = (random.normal(0, 5, random.integers(2, 200)) for _ in range(2))
    grid = surface.grid(xs, ys)
    for i, j in zip(random.integers(len(xs), size=10), random.integers(len(ys), size=10)):
        alone = surface([xs[i], ys[j]])
        assert (grid.estimate[i, j], grid.se[i, j]) == pytest.approx((alone.estimate, alone.se), rel=1e-9, abs=1e-12)


def test_a_tie_in_float32_is_the_analysis_own(example):
    fixed, arms = Delta(-9.5, scale=0), [Delta(1, arm=arm) for arm in example.arms]
    with pmm.settings(precision="float32"):
        imputed = pmm.impute(pmm.fit(example, method=pmm.Bayes(24)))
        found = pmm.surface(imputed, arms, analysis=pmm.cmh, at_most=-8, delta=fixed)([1.5, 1.5])
        wanted = pmm.cmh(imputed, at_most=-8, delta=[fixed, *(arm.times(1.5) for arm in arms)]).contrast()
    assert found.statistic == pytest.approx(wanted.statistic, rel=1e-5)
