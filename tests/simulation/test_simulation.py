import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm.simulation import batched
from jaxpmm.simulation.study import measures

COVARIANCE = 9 * 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
MEANS = {"P": [20, 19, 18, 17], "A": [20, 18, 16.5, 15]}
SCENARIO = pmm.Scenario(MEANS, COVARIANCE, 50, 0.1, on_previous=0.5, after="J2R")


def assert_batched(found, name):
    """Every trial of the analysis came from a compiled batch. Otherwise a test would compare `analyze` with itself."""
    assert name not in found.notes.get("One by one", "").split(", ")
    assert found.table.set_index("analysis").fallbacks[[name]].sum() == 0
    assert "Fallbacks" not in found.notes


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
    assert_batched(found, "batched")
    in_batches, ordinary = (rows[["estimate", "se", "p"]] for _, rows in found.trials.groupby("analysis"))
    np.testing.assert_allclose(in_batches, ordinary, atol=1e-5)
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
    study = pmm.simulate(scenario, {"batched": {"strategy": strategy, "method": method}}, 2, truth=0)
    assert_batched(study, "batched")
    found = study.trials.iloc[0]
    wanted = pmm.analyze(scenario.trial(), strategy, method=method).contrast()
    assert found.estimate == pytest.approx(wanted.estimate, abs=5 * wanted.mc_estimate)
    assert found.se == pytest.approx(wanted.se, abs=5 * wanted.mc_se)


@pytest.mark.study
def test_calibration():
    null = dataclasses.replace(SCENARIO, means={"P": MEANS["P"], "A": MEANS["P"]})
    analyses = {
        "MAR": {"method": pmm.Bayes(30)},
        "Rubin": {"strategy": "J2R", "method": pmm.Bayes(30)},
        "jackknife": {"strategy": "J2R", "method": pmm.CondMean()},
        "BMLMI": {"strategy": "J2R", "method": pmm.BMLMI(50)},
    }
    found = pmm.simulate(null, analyses, 1000)
    for name in analyses:
        assert_batched(found, name)
    table = found.to_frame().set_index("analysis")
    assert (table.rejection_is == "type I error").all()
    assert (table.bias.abs() < 3.5 * table.mc_bias).all()
    assert ((table.rejection - 0.05).abs().drop("Rubin") < 3 * np.sqrt(0.05 * 0.95 / 1000)).all()
    assert table.rejection["Rubin"] < 0.025


def test_failed_trials_are_counted():
    with pytest.warns(pmm.PmmWarning) as caught:
        found = pmm.simulate(dataclasses.replace(SCENARIO, n=6, dropout=0.15), {"": {"method": pmm.Bayes(5)}}, 50)
    assert "failed on" in str(caught[-1].message)
    assert 0 < found.table.failed[0] == 50 - len(found.trials)
    assert found.table.fallbacks[0] >= found.table.failed[0]


def test_trials_that_a_batch_leaves_out_are_analysed_and_counted(monkeypatch):
    scenario = dataclasses.replace(SCENARIO, n=25)
    analyses = {"J2R": {"strategy": "J2R", "method": pmm.CondMean()}}
    whole = pmm.simulate(scenario, analyses, 3, truth=0)
    run = batched.run

    def without_the_second_trial(*args):
        found = run(*args)
        found[:, 1] = np.nan
        return found

    monkeypatch.setattr(batched, "run", without_the_second_trial)
    found = pmm.simulate(scenario, analyses, 3, truth=0)
    assert_batched(whole, "J2R")
    assert (found.table.fallbacks[0], found.table.failed[0]) == (1, 0)
    assert found.notes["Fallbacks"].endswith("1 of J2R")
    np.testing.assert_allclose(found.trials.estimate, whole.trials.estimate, atol=1e-5)


def test_the_measures_of_four_trials_worked_by_hand():
    estimate = np.array([-1.0, 1, 3, 5])
    se = np.sqrt([1.0, 3, 5, 7])
    rows = pd.DataFrame({"estimate": estimate, "se": se, "lower": estimate - 2.5, "upper": estimate + 2.5})
    found = measures(rows.assign(p=[0.5, 0.06, 0.04, 0.001]), truth=1, truth_error=1, alpha=0.05)
    sd = np.sqrt(20 / 3)  # of the estimates, and of the variances too
    assert found == pytest.approx(
        {
            "bias": 1,
            "mc_bias": np.sqrt(5 / 3 + 1),
            "empirical_se": sd,
            "mc_empirical_se": np.sqrt(10) / 3,
            "model_se": 2,
            "mc_model_se": sd / 8,
            "coverage": 0.75,
            "mc_coverage": np.sqrt(3) / 8,
            "rejection": 0.5,
            "mc_rejection": 0.25,
        }
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [({"covariance": np.eye(3)}, "4 by 4"), ({"dropout": 10}, "probabilities"), ({"n": {"Q": 5}}, "Unknown arm")],
)
def test_errors(change, message):
    with pytest.raises(pmm.PmmError, match=message):
        dataclasses.replace(SCENARIO, **change)
