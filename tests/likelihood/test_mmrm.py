import numpy as np
import pytest
from scipy import optimize, stats

import jaxpmm as pmm
from tests.support import plain, shared, trials


@pytest.fixture(scope="module")
def trial():
    return trials.trial(trials.frame(gaps=0.05))


def test_complete_data_give_the_t_test():
    trial = trials.trial(trials.frame(dropout=0))
    wanted = stats.ttest_ind(*(trial.y[trial.arm == a, -1] for a in (1, 0)), equal_var=False)
    found = pmm.mmrm(trial, pmm.Model("arm*week", by_arm=True), vcov="kenward-roger")
    np.testing.assert_allclose(
        found.contrast()[["statistic", "df", "p"]].tolist(), [wanted[0], wanted.df, wanted[1]], 1e-5
    )
    np.testing.assert_allclose(found.covariance("B"), np.cov(trial.y[trial.arm == 1].T), 1e-5)


def test_the_likelihood_and_its_maximum_are_scipys(trial):
    def minus_loglik(x):
        covariance = np.exp(x[0]) * np.tanh(x[1]) ** np.abs(np.subtract.outer(range(4), range(4)))
        means = x[2] + x[3] * trial.arm
        return -sum(
            stats.multivariate_normal(np.full(o.sum(), mean), covariance[np.ix_(o, o)]).logpdf(y[o])
            for y, o, mean in zip(trial.y, trial.observed, means)
        )

    best, found = optimize.minimize(minus_loglik, [2, 1, 18, 0]), pmm.mmrm(trial, pmm.Model("arm", "ar1"), reml=False)
    assert found.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(found.coefficients().estimate, best.x[2:], atol=1e-4)
    assert (found.aic, found.bic) == pytest.approx((2 * best.fun + 8, 2 * best.fun + 4 * np.log(80)))


@pytest.mark.parametrize("structure", ["us", "toeph", "adh", "cs"])
def test_twelve_correlated_visits_in_the_millions(structure):
    rng, data = np.random.default_rng(3), trials.frame(120, dropout=0.11, weeks=list(range(1, 13)))
    data["y"] = data.y * 0.1 + np.repeat(rng.normal(0, 3, 120), 12)
    small, large = (
        pmm.mmrm(trials.trial(d), pmm.Model(covariance=structure)) for d in (data, data.assign(y=1e6 * data.y + 1e7))
    )
    assert small.covariance().iloc[0, 1] > 0.97 * small.covariance().iloc[0, 0]
    np.testing.assert_allclose(large.contrasts()[["estimate", "se"]] / 1e6, small.contrasts()[["estimate", "se"]], 1e-5)


def test_a_failed_structure_falls_back_and_says_so():
    trial = trials.trial(trials.frame(10, dropout=0, weeks=list(range(12))))
    with pytest.raises(pmm.PmmError, match=r"too few subjects.*simpler structures"):
        pmm.mmrm(trial)
    with pytest.warns(pmm.PmmWarning, match="used instead"):
        found = pmm.mmrm(trial, pmm.Model(covariance=["us", "cs"]))
    assert found.structure == "cs"
    assert "after unstructured failed" in found.notes["Model"]


def test_outcomes_after_the_event_can_be_left_out(messy):
    after = np.arange(4) >= messy.events.visit[:, None]
    blanked = trials.trial(messy.table.assign(y=np.where(after, np.nan, messy.y).ravel()), reason=None)
    np.testing.assert_allclose(pmm.mmrm(messy, after_event=False).table.se, pmm.mmrm(blanked).table.se)


def test_the_mixture_follows_the_papers_gradients(trial):
    # With no covariate, LS means and their covariance come from the coefficients of a cell-means model.
    found = pmm.mmrm_mixture(trial, "arm*week", {"AE": [2, 4], "LOE": "reference"})
    weeks = pmm.mmrm(trial, "arm*week").table.query("term == 'lsmean'").set_index(["arm", "visit"]).estimate
    means = np.array([[weeks[a, 12], (weeks[a, 2] + weeks[a, 4]) / 2, weeks["A", 12]] for a in "AB"])
    why = trials.column(trial, "why")
    shares = np.array([[np.mean(why[trial.arm == a] == r) for r in ("AE", "LOE")] for a in (0, 1)])
    shares = np.c_[1 - shares.sum(1), shares]
    assert found.contrast().estimate == pytest.approx(shares[1] @ means[1] - shares[0] @ means[0])
    multinomial = sum(m @ (np.diag(p) - np.outer(p, p)) @ m / 40 for m, p in zip(means, shares))
    assert found.contrast().var_proportions == pytest.approx(multinomial)
    np.testing.assert_allclose(found.proportions.proportion, shares.ravel())


def test_rogers_control_based_analysis_shrinks_the_contrast(trial):
    found, mar = pmm.mmrm_mixture(trial, dropouts="reference").contrast(), pmm.mmrm(trial).contrast()
    kept = trial.observed[trial.arm == 1, -1].mean()
    assert found.estimate == pytest.approx(kept * mar.estimate)
    assert found.se**2 == pytest.approx(kept**2 * mar.se**2 + mar.estimate**2 * kept * (1 - kept) / 40)


def test_an_unstructured_baseline_covariate_is_explained(trial):
    with pytest.raises(pmm.PmmError, match="degenerate"):
        pmm.mmrm_mixture(trial, pmm.Model("base + arm*week", joint_baseline=True), {"AE": "baseline"})


@pytest.mark.parametrize("rule", ["LOCF", "BOCF", {"AE": "BOCF"}, "completers"])
def test_comparators_are_least_squares(trial, rule):
    last = np.array([y[seen][-1] for y, seen in zip(trial.y, trial.observed)])
    to_baseline = trial.with_reason("AE") if isinstance(rule, dict) else ~trial.observed[:, -1] & (rule == "BOCF")
    y, use = np.where(to_baseline, trial.baseline, last), trial.observed[:, -1] | (rule != "completers")
    estimate, variance = plain.least_squares(np.c_[np.ones(80), trial.arm, trial.baseline][use], y[use], np.eye(3)[1])
    found = pmm.comparator(trial, rule)
    wanted = [estimate[0], np.sqrt(variance[0]), use.sum() - 3]
    np.testing.assert_allclose(found.contrast()[["estimate", "se", "df"]].tolist(), wanted, 1e-6)
    assert "comparator" in str(found)


def test_a_mixture_on_the_acupuncture_trial_is_its_weighted_lsmeans():
    trial, model = shared.acupuncture(), pmm.Model("treat*time", "toep", joint_baseline=True)
    found = pmm.mmrm_mixture(trial, model, {"treatment ineffective": "baseline", "treatment hassle": [3]})
    lsmeans = pmm.mmrm(trial, model).table.query("term == 'lsmean' and arm == 2").estimate.to_numpy()
    wanted = np.array([4, 5, 196]) / 205 @ np.r_[trial.baseline[trial.arm == 1].mean(), lsmeans]
    assert found.contrast(2, term="lsmean").estimate == pytest.approx(wanted)
