"""Washout and retrieved drop-outs, against least squares and multiple imputation in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm import RetrievedDropout, Washout
from jaxpmm.errors import collected
from jaxpmm.imputation.moves import resolve
from tests.support import one_visit as by_hand
from tests.support import plain, shared, trials

pytestmark = trials.IMPUTES_THE_DEAD

M = 1000
HANDLINGS = {"AE": "MAR", "Rescue": pmm.Hypothetical(), "Death": pmm.Composite(30.0)}


def build(n=240, seed=3):
    """Three arms with monotone drop-out. Some with an event are seen to the end, and some drop-outs have no event."""
    rng = np.random.default_rng(seed)
    data = trials.frame(n, "ABC", dropout=0, seed=seed)
    y = data.y.to_numpy().reshape(n, 4).copy()
    event = np.where(rng.random(n) < 0.5, rng.integers(0, 4, n), 4)
    after = np.arange(4) >= event[:, None]
    y += after * (1.0 + np.arange(n)[:, None] % 3)
    y[after & (rng.random(n) < 0.4)[:, None]] = np.nan
    y[(event == 4) & (rng.random(n) < 0.1), 2:] = np.nan
    listed = np.flatnonzero(event < 4)
    events = pd.DataFrame({"id": listed + 101, "week": np.array(trials.WEEKS)[event[listed]]})
    events["reason"] = rng.choice(["AE", "Rescue", "Death"], len(listed), p=[0.8, 0.12, 0.08])
    return trials.trial(data.assign(y=y.ravel()), events=events, reason=None)


@pytest.fixture(scope="module")
def trial():
    return build()


@pytest.fixture(scope="module")
def washed(trial):
    return pmm.impute(pmm.fit(trial, method=Washout(M), seed=1))


def assert_limit(result, trial, wanted):
    z = np.column_stack([np.ones(len(wanted)), np.eye(len(trial.arms))[trial.arm][:, 1:], trial.baseline])
    for arm, limit in zip(trial.arms[1:], np.linalg.lstsq(z, wanted, rcond=None)[0][1:]):
        row = result.contrast(arm)
        assert row.estimate == pytest.approx(limit, abs=4 * row.mc_estimate)


def last_visit(imputed):
    """Imputations by subjects. A frame of them all would be slow."""
    return np.array([y[:, -1] for _, y in imputed.completed(resolve(imputed, None), imputed.m)])


def assert_means(imputed, wanted):
    """Subject by subject, which a wrong donor or predictor cannot pass."""
    values = last_visit(imputed)
    error = values.std(axis=0) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - wanted), 4.5 * error + 1e-5)


def assert_variance(result, trial, draw):
    rng = np.random.default_rng(0)
    sets = np.array([draw(rng) for _ in range(M)])
    estimates = sets @ np.linalg.pinv(np.column_stack([np.eye(3)[trial.arm], trial.baseline])).T
    row = result.contrast("C")
    # Two independent variances of M values each differ with a relative SD of about 2 / sqrt(M).
    assert row["between"] == pytest.approx(np.var(estimates[:, 2] - estimates[:, 0]), rel=4 * 2 / np.sqrt(M))
    assert row.se == pytest.approx(plain.pooled_contrast(trial, sets, arm=2)["se"], rel=0.02)


def test_washout_is_the_plain_imputation(trial, washed):
    result = pmm.ancova(washed, visit=12)
    assert_means(washed, by_hand.washout(trial))
    assert_limit(result, trial, by_hand.washout(trial))
    assert_variance(result, trial, lambda rng: by_hand.washout(trial, rng=rng))


@pytest.mark.parametrize("last_value", [pytest.param(False, marks=pytest.mark.slow), True])
def test_retrieved_dropouts_are_the_plain_imputation(trial, last_value):
    imputed = pmm.impute(pmm.fit(trial, method=RetrievedDropout(M, last_value), seed=1))
    result = pmm.ancova(imputed, visit=12)
    assert_means(imputed, by_hand.retrieved(trial, last_value=last_value))
    assert_limit(result, trial, by_hand.retrieved(trial, last_value=last_value))
    assert_variance(result, trial, lambda rng: by_hand.retrieved(trial, last_value=last_value, rng=rng))


@pytest.mark.parametrize(
    ("groups", "min_donors", "words"),
    [
        (["visit", "arm"], 7, r"donors in arm '.' \(last on treatment.*donors in arm '.';"),
        (["arm", "pooled"], 30, "of the 30 donors needed.*donors in the pool of all arms"),
        (["arm", "washout"], 100, "washout from the completers of 'A'.*washout is MAR"),
    ],
)
def test_those_with_too_few_donors_fall_back(trial, groups, min_donors, words):
    imputed = pmm.impute(pmm.fit(trial, method=RetrievedDropout(M, groups=groups, min_donors=min_donors)))
    assert_means(imputed, by_hand.retrieved(trial, groups=groups, fewest=min_donors))
    assert pd.Series([imputed.notes["Assumption"]]).str.contains(words).all(), imputed.notes["Assumption"]


def test_handlings_choose_the_donors_and_the_recipients(trial):
    kind = trial.events.reason
    after = np.arange(4) >= trial.events.visit[:, None]
    y = np.where(after & (kind != "AE")[:, None], np.nan, trial.y)
    for method, wanted in [
        (Washout(M), by_hand.washout(trial, y)),
        (RetrievedDropout(M), by_hand.retrieved(trial, y, off=kind == "AE")),
    ]:
        imputed = pmm.impute(pmm.fit(trial, strategy=HANDLINGS, method=method))
        assert_means(imputed, np.where(kind == "Death", 30.0, wanted))
        np.testing.assert_allclose(imputed.means()[:, :3], y[:, :3])
    assert_means(
        pmm.impute(pmm.fit(trial, method=Washout(M), after_event=False)),
        by_hand.washout(trial, np.where(after, np.nan, trial.y)),
    )


def test_a_users_function_sees_the_imputed_visit_alone(washed):
    result = pmm.custom(washed, lambda y: (y.mean(), y.std()), vmap=True)
    assert result.contrast().estimate == pytest.approx(last_visit(washed).mean(), rel=1e-6)


def test_analyze_imputes_the_visit_that_it_analyses(trial):
    assert_limit(pmm.analyze(trial, method=Washout(M), visit=8), trial, by_hand.washout(trial, trial.y[:, :3]))
    assert set(pmm.analyze(trial, method=Washout(M)).to_frame().visit) == {12}
    assert set(pmm.analyze(trial, method=Washout(M, visit=8)).to_frame().visit) == {8}


def test_other_visits_stay_missing_and_cannot_be_analysed(trial, washed):
    frame = next(washed.frames(pmm.Delta(3.0, gaps=True), rows=1))
    np.testing.assert_array_equal(frame.y.to_numpy().reshape(-1, 4)[:, :3], trial.y[:, :3])
    assert frame.imputed.sum() == (~trial.observed[:, 3]).sum()
    for visit in (8, [8, 12], pmm.Average([8, 12])):
        with pytest.raises(pmm.SpecificationError, match="imputes visit 12 alone"):
            pmm.ancova(washed, visit=visit)
    with pytest.raises(pmm.SpecificationError, match="imputes visit 12 alone"):
        pmm.surface(washed, pmm.Delta(1, gaps=True), arm="C", visit=8)
    assert pmm.fit(washed.trial, method=pmm.Sequential(2)).trial.imputable[:, 0].any()


def test_a_surface_is_exact_and_follows_the_shifted_data(trial, washed):
    surface = pmm.surface(washed, pmm.Delta(1, arm="C", gaps=True), arm="C")
    assert isinstance(surface, pmm.Surface)
    shifted = last_visit(washed) + 2.5 * (~trial.observed[:, -1] & (trial.arm == 2))
    wanted = plain.pooled_contrast(trial, shifted, arm=2)
    row = surface.grid([2.5]).to_frame().iloc[0]
    np.testing.assert_allclose([row.estimate, row.se, row.p], [wanted[key] for key in ("estimate", "se", "p")], 1e-5)


@pytest.mark.slow
def test_a_plan_gives_each_section_its_own_visit(trial, tmp_path):
    trial.table.to_csv(tmp_path / "data.csv", index=False)
    roles = "\n".join(f'{role} = "{column}"' for role, column in trials.ROLES.items())
    (tmp_path / "plan.toml").write_text(
        f'version = 1\n[data]\nfile = "data.csv"\n{roles}\n[primary]\nmethod = {{ name = "washout", m = {M} }}\n'
        '[[sensitivity]]\nname = "Week 8"\nvisit = 8\n'
    )
    last, earlier = pmm.run_plan(tmp_path / "plan.toml").results.values()
    assert_limit(last, trial, by_hand.washout(trial))
    assert_limit(earlier, trial, by_hand.washout(trial, trial.y[:, :3]))


def test_saved_draws_give_the_same_imputations(trial, tmp_path):
    method = RetrievedDropout(M, True, groups=["visit", "arm", "pooled"], visit=12)
    with pytest.warns(pmm.PmmWarning, match="change with the seed"):
        draws = pmm.fit(trial, strategy=HANDLINGS, method=method)
    draws.save(tmp_path / "draws.npz")
    first, second = pmm.impute(draws), pmm.impute(pmm.load(tmp_path / "draws.npz"))
    assert first.notes == second.notes
    np.testing.assert_array_equal(first.means(), second.means())
    with pytest.raises(pmm.SpecificationError, match=r"fit\(\) again"):
        pmm.impute(draws, HANDLINGS | {"Death": pmm.Hypothetical()})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(method=Washout(5), strategy="J2R"), "itself the assumption"),
        (dict(method=RetrievedDropout(5), strategy=pmm.Hypothetical("CR")), "itself the assumption"),
        (dict(method=RetrievedDropout(5), after_event=False), "RetrievedDropout's donors"),
        (dict(method=RetrievedDropout(5), strategy=pmm.Hypothetical()), "No event is handled by treatment policy"),
        (dict(method=RetrievedDropout(5, min_donors=99)), r"of the 99 donors needed.*\['arm', 'pooled', 'washout'\]"),
        (dict(method=Washout(5), visit=[8, 12]), "one visit alone"),
        (dict(method=Washout(5, visit=8), visit=12), "imputes visit 8 alone"),
        (dict(method=Washout(5), analysis="mmrm"), "needs every visit"),
        (dict(method=Washout(5), visit=13), "13"),
    ],
)
def test_refusals(trial, options, message):
    with pytest.raises(pmm.PmmError, match=message):
        pmm.analyze(trial, **options)


@pytest.mark.parametrize("groups", [[], "washout", ["arm", "visit"], ["arm", "arm"], "site"])
def test_an_order_must_widen(groups):
    with pytest.raises(pmm.SpecificationError, match="groups"):
        RetrievedDropout(groups=groups)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), n=st.integers(60, 150), min_donors=st.integers(0, 25))
def test_each_missing_outcome_has_one_regression_whose_donors_suffice(seed, n, min_donors):
    trial = build(n, seed)
    method = RetrievedDropout(2, True, groups=["visit", "arm", "pooled", "washout"], min_donors=min_donors)
    with collected() as warnings:
        design = method._design(trial, pmm.Model(), None)
    assert all("change with the seed" in warning for warning in warnings)
    last = [task for task in design.tasks if task.visit == 3]
    np.testing.assert_array_equal(sum(task.recipients for task in last), ~trial.observed[design.layout.order, 3])
    for task in last:
        assert trial.observed[design.layout.order, 3][task.donors].all()
        if task.rule.rule == "retrieved":
            assert task.donors.sum() >= min_donors
            assert trial.has_event[design.layout.order][task.donors | task.recipients].all()


@pytest.mark.slow
@pytest.mark.parametrize("week", [26, 52])
def test_the_diabetes_trial_reaches_its_limits(week):
    """Its gaps are filled by a normal model, for which `by_hand` puts their conditional means by EM."""
    roles = dict(subject="id", visit="week", arm="arm", outcome="change", reference="Placebo", baseline="base")
    events = shared.path("data/diabetes_events.csv")
    trial = pmm.Trial.from_long(
        shared.path("data/diabetes.csv"), **roles, events=events, day="day", outcome_is="change"
    )
    visit = trial.visits.index(week)
    mar = by_hand.mar_by_em(trial)[:, visit]
    y = trial.y[:, : visit + 1]
    result = pmm.analyze(trial, method=Washout(4000), visit=week)
    assert_limit(result, trial, by_hand.washout(trial, y, mar=mar))
    result = pmm.analyze(trial, method=RetrievedDropout(4000, last_value=True), visit=week)
    assert_limit(result, trial, by_hand.retrieved(trial, y, last_value=True, mar=mar))
