import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from tests.support import plain, trials

M = 4000
STRATEGIES = [
    ("MAR", "MAR", {}),
    ("JR", "J2R", {}),
    ("CR", "CR", {}),
    ("CIR", "CIR", {}),
    ("RTB", "RTB", {}),
    (pmm.J2R(reference="C", covariance="own"), "J2R", {"keep_own": True}),
    (pmm.CIR(reference="B"), "CIR", {}),
    (pmm.Causal(0.6, 0.8), "Causal", {"k0": 0.6, "k1": 0.8}),
]


def one_draw(trial, model, strategy):
    """M imputations that all use the same parameters."""
    draws = pmm.fit(trial, model, strategy, pmm.Bayes(M))
    return dataclasses.replace(draws, parameters=jax.tree.map(lambda x: x[[0] * M], draws.parameters))


def mean_in(draws, subject, arm):
    coef, trial = draws.coefficients().iloc[0], draws.trial
    base = trial.baseline[subject]

    def term(*names):
        return coef.get(":".join(names), coef.get(":".join(names[::-1]), 0.0))

    weeks = [f"week[{week}]" for week in draws.design.visits]
    fixed = term("Intercept") + base * term("base") + term(f"arm[{arm}]")
    return np.array([fixed + term(w) + base * term("base", w) + term(f"arm[{arm}]", w) for w in weeks])


def assert_conditional_normal(draws, name, reference="A", **options):
    trial, lead = draws.trial, draws.model.joint_baseline
    y, scores = trials.completed(pmm.impute(draws)), []
    for i in np.flatnonzero(~trial.observed.all(1)):
        own = trial.arms[trial.arm[i]]
        u, r = mean_in(draws, i, own), mean_in(draws, i, reference)
        covariances = draws.covariance(own)[0], draws.covariance(reference)[0]
        times, start = np.array([0] * lead + trials.WEEKS), u[0] if lead else trial.baseline[i]
        whole = plain.distribution(name, u, r, *covariances, trial.events.visit[i] + lead, start, times, **options)
        mean, covariance = plain.conditional(*whole, np.r_[[trial.baseline[i]] * lead, trial.y[i]])
        scores.append(np.linalg.solve(np.linalg.cholesky(covariance), (y[:, i, ~trial.observed[i]] - mean).T))
    scores = np.vstack(scores)
    # Whitened, all cells of all subjects are independent standard normals. The bounds allow for their number.
    assert np.abs(scores.mean(1)).max() < 4.5 / np.sqrt(M)
    assert np.abs((np.cov(scores) - np.eye(len(scores))) / np.sqrt(1 + np.eye(len(scores)))).max() < 5.5 / np.sqrt(M)
    np.testing.assert_array_equal(y[-1][trial.observed], trial.y[trial.observed])


@pytest.mark.parametrize(("strategy", "name", "options"), STRATEGIES)
def test_imputations_are_the_conditional_normal(messy, strategy, name, options):
    draws = one_draw(messy, pmm.Model(by_arm=True), strategy)
    assert_conditional_normal(draws, name, getattr(strategy, "reference", None) or "A", **options)


@pytest.mark.parametrize("name", ["LMCF", "RTB", "CIR"])
def test_with_the_baseline_as_a_visit(messy, name):
    assert_conditional_normal(one_draw(messy, pmm.Model(by_arm=True, joint_baseline=True), name), name)


def test_return_to_baseline_is_the_same_for_a_score_and_its_change():
    data = trials.frame()
    score = pmm.analyze(trials.trial(data), "RTB", method=pmm.CondMean(), change=True)
    change = pmm.analyze(trials.trial(data.eval("y = y - base"), outcome_is="change"), "RTB", method=pmm.CondMean())
    pd.testing.assert_frame_equal(score.to_frame(), change.to_frame(), atol=1e-7)


class Increments(pmm.Strategy):
    def mean(self, subject):
        return jnp.where(subject.after, subject.reference + subject.last_own - subject.last_reference, subject.own)


class Copy(pmm.Strategy):
    def mean(self, subject):
        return subject.reference

    def covariance_matrix(self, own, reference, after):
        return reference


def test_a_users_strategies_reproduce_the_built_in_ones(messy):
    draws = pmm.fit(messy, pmm.Model(by_arm=True), "J2R", pmm.Bayes(20))
    theirs = trials.completed(pmm.impute(draws, {"AE": Increments(), "LOE": Copy()}))
    np.testing.assert_allclose(theirs, trials.completed(pmm.impute(draws, {"AE": "CIR", "LOE": "CR"})), atol=1e-9)


def test_each_subject_takes_the_strategy_and_reference_of_the_events_table():
    data = trials.frame(arms="ABC")
    plain_trial = trials.trial(data)
    left = np.flatnonzero(plain_trial.has_event)
    events = pd.DataFrame({"id": left + 101, "week": np.array(trials.WEEKS)[plain_trial.events.visit[left]]})
    events = events.assign(strategy=np.where(left % 2, "CIR", "jr"), reference=np.where(left % 2, "B", None))
    draws = pmm.fit(trials.trial(data, events=events), method=pmm.Bayes(5))
    mixed = trials.completed(pmm.impute(draws))
    for odd, strategy in enumerate([pmm.J2R(reference="A"), pmm.CIR(reference="B")]):
        these = left[left % 2 == odd]
        np.testing.assert_allclose(mixed[:, these], trials.completed(pmm.impute(draws, strategy))[:, these])


def test_outcomes_after_the_event_are_not_fitted_but_are_analysed(messy):
    after = messy.observed & (np.arange(4) >= messy.events.visit[:, None])
    moved = dataclasses.replace(messy, y=messy.y + 50 * after)
    first, second = (pmm.fit(trial, strategy="J2R", method=pmm.CondMean()) for trial in (messy, moved))
    np.testing.assert_allclose(first.coefficients(), second.coefficients(), atol=1e-8)
    np.testing.assert_array_equal(trials.completed(pmm.impute(second))[0][after], moved.y[after])
    with pytest.raises(pmm.PmmError, match=r"fit\(\) again"):
        pmm.impute(first, "MAR")


@pytest.mark.parametrize(
    ("options", "strategy", "model", "message"),
    [
        ({}, "LMCF", None, "subject 102.*joint_baseline"),
        ({"outcome_is": None}, "RTB", None, "outcome_is="),
        ({}, "J2", None, "Did you mean 'J2R'"),
        ({}, {"AEs": "J2R"}, None, "Did you mean 'AE'"),
        ({}, pmm.CR(reference="D"), None, "Unknown reference arm 'D'"),
        ({}, "J2R", "base*week", "needs the arm in the model"),
    ],
)
def test_undefined_strategies_are_refused(options, strategy, model, message):
    with pytest.raises(pmm.PmmError, match=message):
        pmm.fit(trials.messy(**options), model, strategy)


def test_completed_data_sets_keep_the_users_columns(example, example_imputed):
    frame = example_imputed.to_frame()
    assert list(frame.columns) == ["imputation", *example.table.columns, "imputed"]
    assert frame.imputation.unique().tolist() == list(range(1, 201))
    assert frame.change.notna().all()
    assert frame.imputed.sum() == 200 * (~example.observed).sum()
    pd.testing.assert_frame_equal(pd.concat(example_imputed.frames(rows=7000), ignore_index=True), frame)
