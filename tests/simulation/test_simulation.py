import dataclasses

import numpy as np
import pytest

import jaxpmm as pmm

COVARIANCE = 9 * 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
MEANS = {"P": [20, 19, 18, 17], "A": [20, 18, 16.5, 15]}
SCENARIO = pmm.Scenario(MEANS, COVARIANCE, 50, 0.1, on_previous=0.5, after="J2R")


def test_the_simulated_subjects_follow_the_scenario():
    scenario = pmm.Scenario(MEANS, COVARIANCE, 50_000, {"A": [0, 0.3, 0]}, after="J2R", shift=1, retrieved=0.4)
    trial = scenario.trial()
    left = trial.has_event
    np.testing.assert_allclose(np.cov(np.c_[trial.baseline, trial.y][trial.arm == 0].T), COVARIANCE, atol=0.2)
    assert (left.mean(), trial.observed[left, -1].mean()) == pytest.approx((0.15, 0.4), abs=0.015)
    np.testing.assert_allclose(np.nanmean(trial.y[left], 0), [18, 19, 18], atol=0.15)
    assert scenario.truth[0][0] == pytest.approx(0.7 * -2 + 0.3 * 1, abs=4 * scenario.truth[1][0])


@pytest.mark.parametrize("strategy", ["MAR", "CR", "RTB", pmm.Causal(0.5, 0.8, reference="B")])
def test_the_batched_jackknife_is_the_ordinary_one(strategy):
    scenario = dataclasses.replace(
        SCENARIO, means=MEANS | {"B": [20, 20, 19, 16]}, n=30, retrieved=0.3, times=[1, 2, 6]
    )
    deltas = [pmm.Delta([1, 2, 3], lag=[1, 0.5, 0], arm="A"), pmm.Delta(-1, sequential=True)]
    options = {"strategy": strategy, "method": pmm.CondMean(), "delta": deltas}
    found = pmm.simulate(scenario, {"batched": options, "ordinary": options | {"adjust": "baseline"}}, 2, truth=0)
    batched, ordinary = (rows[["estimate", "se", "p"]] for _, rows in found.trials.groupby("analysis"))
    np.testing.assert_allclose(batched, ordinary, atol=1e-5)
    assert found.notes["One by one"] == "ordinary"


@pytest.mark.parametrize(
    ("strategy", "method"),
    [
        ("J2R", pmm.Bayes(20_000)),
        ("CIR", pmm.Bayes(20_000, "jeffreys")),
        (None, pmm.Sequential(20_000, "reference")),
        ("J2R", pmm.ApproxBayes(2000)),
        ("J2R", pmm.BMLMI(2000)),
    ],
)
def test_the_batched_random_methods_are_the_ordinary_ones(strategy, method):
    scenario = dataclasses.replace(SCENARIO, n=25)
    found = pmm.simulate(scenario, {"": {"strategy": strategy, "method": method}}, 2, truth=0).trials.iloc[0]
    wanted = pmm.analyze(scenario.trial(), strategy, method=method).contrast()
    assert found.estimate == pytest.approx(wanted.estimate, abs=5 * wanted.mc_estimate)
    assert found.se == pytest.approx(wanted.se, abs=5 * wanted.mc_se)


def test_calibration():
    null = dataclasses.replace(SCENARIO, means={"P": MEANS["P"], "A": MEANS["P"]})
    analyses = {
        "MAR": {"method": pmm.Bayes(30)},
        "Rubin": {"strategy": "J2R", "method": pmm.Bayes(30)},
        "jackknife": {"strategy": "J2R", "method": pmm.CondMean()},
        "BMLMI": {"strategy": "J2R", "method": pmm.BMLMI(50)},
    }
    table = pmm.simulate(null, analyses, 1000).to_frame().set_index("analysis")
    assert (table.rejection_is == "type I error").all()
    assert (table.bias.abs() < 3.5 * table.mc_bias).all()
    assert ((table.rejection - 0.05).abs().drop("Rubin") < 3 * np.sqrt(0.05 * 0.95 / 1000)).all()
    assert table.rejection["Rubin"] < 0.025


def test_failed_trials_are_counted():
    with pytest.warns(pmm.PmmWarning) as caught:
        found = pmm.simulate(dataclasses.replace(SCENARIO, n=6, dropout=0.15), {"": {"method": pmm.Bayes(5)}}, 50)
    assert "failed on" in str(caught[-1].message)
    assert 0 < found.table.failed[0] == 50 - len(found.trials)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"covariance": np.eye(3)}, "4 by 4"), ({"dropout": 10}, "probabilities"), ({"n": {"Q": 5}}, "Unknown arm")],
)
def test_errors(change, message):
    with pytest.raises(pmm.PmmError, match=message):
        dataclasses.replace(SCENARIO, **change)
