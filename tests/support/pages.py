"""What must be true after each page's or example's code has run.

A page with code needs a function here, marked `@check(its file's name)`. It is given the page's `Run`.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpmm as pmm
from tests.support import by_hand, plain, trials

CHECKS = {}

# by_hand uses the maximum likelihood estimate where the pages average over a posterior or use REML. The gap between
# them is of order 1 / N; this is about a fiftieth of a standard error.
PLUG_IN = 0.015


@dataclass
class Run:
    names: dict  # the variables that the code left
    printed: list  # the objects that it gave to print, in order
    text: str  # what appeared

    def __getitem__(self, name):
        return self.names[name]

    def shown(self, kind):
        return [value for value in self.printed if isinstance(value, kind)]


def check(name):
    def add(function):
        CHECKS[name] = function
        return function

    return add


def assert_estimate(row, wanted):
    assert row.estimate == pytest.approx(wanted, abs=4 * row.get("mc_estimate", 0) + PLUG_IN)


def plain_analysis(imputed, placebo, active):
    """Rubin's rules in NumPy, on the example trial's completed data with a delta in each arm."""
    last = trials.completed(imputed)[:, :, -1] + by_hand.LEFT * np.where(by_hand.ACTIVE, active, placebo)
    return plain.pooled_contrast(imputed.trial, last)


@check("README.md")
def readme(run):
    assert_estimate(run.shown(pmm.Result)[0].contrast(), by_hand.estimate("J2R"))
    tipping = run.shown(pmm.TippingPoint)[0]
    assert plain_analysis(run["imputed"], *tipping.delta)["p"] == pytest.approx(0.05)


@check("api.md")
def api(run):
    fits = [
        run["smf"].ols("change ~ active*sex + baseline", rows.assign(active=1 * (rows.arm == "Active"))).fit()
        for _, rows in run["imputed"].to_frame().query("week == 8").groupby("imputation")
    ]
    terms = ["sex[T.M]", "active:sex[T.M]"]
    mean = np.mean([fit.params[terms] for fit in fits], 0)
    within = np.mean([fit.cov_params().loc[terms, terms] for fit in fits], 0)
    test = run.shown(pmm.JointTest)[0]
    assert test.statistic == pytest.approx(mean @ np.linalg.solve(within, mean) / (2 * (1 + test.riv)))


@check("assumptions.md")
def assumptions(run):
    by_reason, halfway, control_based, _ = run.shown(pd.Series)
    assert_estimate(by_reason, by_hand.estimate({"Adverse event": "J2R", "Lack of efficacy": "Causal"}, k0=0.5))
    assert_estimate(halfway, (by_hand.estimate("MAR") + by_hand.estimate("J2R")) / 2)
    assert by_hand.estimate("MAR") < control_based.estimate < by_hand.estimate("J2R")
    _, mmrm, _, rogers, locf = run.shown(pmm.Result)
    assert_estimate(mmrm.contrast(), by_hand.estimate("MAR"))
    completers = 1 - by_hand.LEFT[by_hand.ACTIVE == 1].mean()
    assert_estimate(rogers.contrast(), completers * by_hand.estimate("MAR"))
    carried = pd.DataFrame(by_hand.Y).ffill(axis=1).to_numpy()[:, -1]
    assert locf.contrast().estimate == pytest.approx(by_hand.ancova(carried))


@check("first-analysis.md")
def first_analysis(run):
    j2r, shifted = run.shown(pmm.Result)
    assert_estimate(j2r.contrast(), by_hand.estimate("J2R", sex=True))
    assert_estimate(shifted.contrast(), by_hand.estimate("CIR", sex=True, active_delta=2.0))
    error = shifted.contrast().mc_estimate  # of the same draws
    wanted = [by_hand.estimate(name, sex=True) for name in ("MAR", "J2R", "CR", "CIR")]
    np.testing.assert_allclose(run["table"].to_frame().estimate, wanted, atol=4 * error + PLUG_IN)
    pd.testing.assert_frame_equal(pmm.load("result.json").to_frame(), j2r.to_frame())
    assert pd.read_parquet("completed.parquet").change.count() == 1000 * by_hand.Y.size


@check("performance.md")
def performance(run):
    assert "float32" in run.text
    assert "float32" not in pmm.analyze(pmm.example_trial(), "J2R").notes["Run"]


@check("simulation.md")
def simulation(run):
    table = run.shown(pmm.Characteristics)[0].to_frame().set_index("analysis")
    jackknife = table.loc["J2R, jackknife"]
    rubin = table.loc["J2R, Rubin"]
    # The data follow J2R. Its jackknife is calibrated, Rubin's rules are conservative, and MAR overstates the benefit.
    assert abs(jackknife.bias) < 4 * jackknife.mc_bias
    assert jackknife.coverage == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 500))
    assert rubin.model_se > rubin.empirical_se + 2 * rubin.mc_empirical_se
    assert table.bias["MAR"] < -4 * table.mc_bias["MAR"]


@check("tipping.md")
def tipping(run):
    imputed = run["imputed"]
    by_p, by_limit = run.shown(pmm.TippingPoint)[:2]
    assert plain_analysis(imputed, *by_p.delta)["p"] == pytest.approx(0.05)
    assert plain_analysis(imputed, *by_limit.delta)["upper"] == pytest.approx(-0.5)
    assert run["grid"].p.iloc[-1] == pytest.approx(plain_analysis(imputed, 6, 6)["p"])
    assert plain_analysis(imputed, *run["boundary"][run["surface"].names].iloc[0])["p"] == pytest.approx(0.05)


@check("control_based.py")
def control_based(run):
    # Placebo's regressions on the baseline and earlier visits fill both arms, here by their predictions.
    trial = run["trial"]
    y = np.column_stack([np.ones(len(trial.y)), trial.baseline, trial.y])
    for j in range(2, y.shape[1]):
        missing = np.isnan(y[:, j])
        donors = ~missing & (trial.arm == 0)
        y[missing, j] = y[missing, :j] @ np.linalg.lstsq(y[donors, :j], y[donors, j], rcond=None)[0]
    wanted, _ = plain.least_squares(np.column_stack([y[:, :2], trial.arm]), y[:, -1], np.eye(3)[2])
    assert_estimate(run["table"].iloc[-1], wanted.item())
    assert Path("standard.png").stat().st_size
    assert Path("control-based.png").stat().st_size


@check("mixture_by_reason.py")
def mixture_by_reason(run):
    mixture, _, mar = run["results"].values()
    lsmeans = mar.to_frame().query("term == 'lsmean' and arm == 'Active'").set_index("visit").estimate
    shares = by_hand.PEOPLE.query("arm == 'Active'").reason.fillna("completed").value_counts(normalize=True)
    at_baseline = shares["Adverse event"] + shares["Lack of efficacy"]
    wanted = shares["completed"] * lsmeans[8] + shares["Other"] * lsmeans[[2, 4]].mean()
    wanted += at_baseline * by_hand.BASELINE.mean()
    # The modelled baseline of the arm is near the observed mean, and not equal to it.
    baseline_error = stats.sem(by_hand.BASELINE[by_hand.ACTIVE == 1])
    found = mixture.contrast("Active", term="lsmean").estimate
    assert found == pytest.approx(wanted, abs=2 * at_baseline * baseline_error)
    assert f"{mixture.contrast().estimate:.2f}" in run.text


@check("shifts_by_imputation.py")
def shifts_by_imputation(run):
    trial = run["imputed"].trial
    shifts = run["result"].delta_values.to_numpy()[:, -2:]
    np.testing.assert_allclose(shifts.mean(0), [-0.5, -1.0], atol=4 * np.sqrt(0.01 / len(shifts)))
    last = trials.completed(run["imputed"])[:, :, -1] + shifts[:, trial.arm] * ~trial.observed[:, -1]
    wanted = plain.pooled_contrast(trial, last)
    for result in (run["result"], run["again"]):
        assert result.contrast()[["estimate", "se"]].tolist() == pytest.approx([wanted["estimate"], wanted["se"]])


@check("differentiable_tipping.ipynb")
def differentiable_tipping(run):
    def plain_p(x):
        return plain_analysis(pmm.impute(run["draws"], pmm.Causal(x[0], x[1])), x[2], x[3])["p"]

    found = run["tips_at"]
    assert plain_p(found) == pytest.approx(0.05, abs=1e-6)
    # At the nearest point, the move from what is likely is along the slope of p, both in units of the doubt.
    move = (found - run["likely"]) / run["doubt"]
    slope = np.array([plain_p(found + step) - plain_p(found - step) for step in np.diag(1e-3 * run["doubt"])])
    np.testing.assert_allclose(run["p_and_slopes"](found)[1], slope / (2e-3 * run["doubt"]), rtol=1e-4)
    np.testing.assert_allclose(move / np.linalg.norm(move), slope / np.linalg.norm(slope), atol=1e-4)

    deltas = pmm.Delta(1).each(run["trial"], ["arm", "reason"])
    nearest = [delta.times(size) for delta, size in zip(deltas, run["smallest"].delta)]
    last = trials.completed(run["imputed"], nearest)[:, :, -1]
    assert plain.pooled_contrast(run["trial"], last)["p"] == pytest.approx(0.05, abs=1e-6)
    assert float(run["value"]) == pytest.approx(np.linalg.norm(run["smallest"].delta), abs=0.01)


@check("gpu.ipynb")
def gpu(run):
    for strategy in ("J2R", "CIR", "CR"):
        assert_estimate(run["results"][strategy].contrast(), by_hand.estimate(strategy))
    assert_estimate(run["single"].contrast(), by_hand.estimate("CR"))


@check("massive_sweep.ipynb")
def massive_sweep(run):
    error = pmm.ancova(pmm.impute(run["draws"])).contrast().mc_estimate
    corner = by_hand.ancova(by_hand.last_outcomes() + 8 * by_hand.LEFT)
    assert run["grid"].estimate[-1, -1] == pytest.approx(corner, abs=4 * error + PLUG_IN)
    assert run["significant"] == (run["grid"].p < 0.05).sum()
    table = run["table"]
    unshifted = table[np.isclose(table[run["surface"].names], 0).all(1)]
    found = unshifted.query("k0 == 0.5 and k1 == 0.8").estimate.item()
    assert found == pytest.approx(by_hand.estimate("Causal", k0=0.5, k1=0.8), abs=4 * error + PLUG_IN)


@check("extending.md")
def extending(run):
    last = trials.completed(run["imputed"], pmm.Delta(1, arm="Active"))[:, :, -1]
    difference = last[:, by_hand.ACTIVE == 1].mean() - last[:, by_hand.ACTIVE == 0].mean()
    assert run.shown(pmm.Result)[0].contrast().estimate == pytest.approx(difference)
    assert run.shown(pmm.Grid)[0].estimate[1] == pytest.approx(difference)
    mar, j2r = (pmm.ancova(pmm.impute(run["draws"], name)).contrast().estimate for name in ("MAR", "J2R"))
    assert run["halfway"].contrast().estimate == pytest.approx((mar + j2r) / 2)
    assert_estimate(run["unstratified"].contrast(), by_hand.estimate("J2R"))


@check("estimands.md")
def estimands(run):
    assert run["listing"].query("source == 'composite'").subject.tolist() == run["subjects"][:2].tolist()
    data, subjects = run["data"], run["subjects"]
    rescued = data.subject.isin(subjects[::7]) & (data.week >= 6)
    dead = data.subject.isin(subjects[:2]) & (data.week == 8)
    by_hand = pmm.Trial.from_long(data.assign(change=data.change.mask(rescued).mask(dead, 0)), **run["roles"])
    _, _, mixed, compared = run.shown(pmm.Result)
    assert mixed.contrast().estimate == pytest.approx(pmm.mmrm(by_hand).contrast().estimate)
    assert compared.table.estimate[0] == pytest.approx(mixed.contrast().estimate, abs=mixed.contrast().se / 4)
