"""A broad seeded workload. Each part yields named tables, whose numbers a version must keep."""

from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxpmm as pmm
from jaxpmm import Delta
from jaxpmm.errors import collected
from tests.support import adam, counts, survival, trials

MODEL, ADJUST = "sex + base*week + arm*week", "base + sex"


def normal_model():
    trial = trials.messy()
    draws = pmm.fit(trial, pmm.Model(MODEL, by_arm=True), "J2R", pmm.Bayes(200), seed=1)
    for strategy in ["J2R", "CR", pmm.CIR(reference="B"), pmm.Causal(0.5, 0.9), "RTB"]:
        yield str(getattr(strategy, "name", strategy)), pmm.ancova(pmm.impute(draws, strategy), ADJUST, visit=12)
    imputed = pmm.impute(draws)
    yield (
        "options",
        pmm.ancova(
            imputed,
            ADJUST,
            change=True,
            weights="equal",
            contrasts={"C - B": {"C": 1, "B": -1}},
            alternative="less",
            margin=1,
        ),
    )
    deltas = [Delta([0, 1, 2, 3], lag=[1, 0.5, 0, 0], arm="B"), Delta(0.5, units="sd", reason="AE", sequential=True)]
    yield "deltas", pmm.ancova(imputed, delta=[*deltas, Delta(scale=0.9, arm="C")], df="rubin", visit=12)
    yield "varying", pmm.ancova(imputed, delta=pmm.VaryingDelta(Delta(1, arm="B"), dist.Normal(1, 1)), visit=12)
    yield "responder", pmm.responder(imputed, at_most=-25, of="percent change", visit=12)
    yield "custom", pmm.custom(imputed, lambda y: (y.mean(), y.std() / 11), vmap=True, visit=12)
    yield "means", pd.DataFrame(imputed.means()[:12])


def resampling():
    trial = trials.trial(trials.frame(gaps=0.05))
    methods = [pmm.CondMean(), pmm.CondMean("bootstrap", 99, "percentile"), pmm.BMLMI(50), pmm.ApproxBayes(50)]
    for k, method in enumerate(methods):
        imputed = pmm.impute(pmm.fit(trial, strategy="CIR", method=method, seed=2))
        yield f"method {k}", pmm.ancova(imputed, delta=Delta(1, arm="B"), visit=12)
        yield f"surface {k}", pmm.surface(imputed, Delta(1, arm="B")).grid([-1, 3])
        if k == 0:
            yield "responder", pmm.responder(imputed, at_most=16, visit=12)


def sequential():
    data = trials.frame(120, gaps=0.05)
    scores = trials.trial(data.assign(y=data.y.round()))
    for k, method in enumerate(
        [
            pmm.Sequential(100, {"AE": "reference", "LOE": pmm.Donors("ccmv", 2)}),
            pmm.Sequential(100, family="pmm", history=1),
            pmm.Sequential(100, bounds=(0, 40), step=1),
        ]
    ):
        yield f"method {k}", pmm.analyze(scores, method=method, delta=Delta(1, sequential=True), seed=3, visit=12)


def categories():
    data = trials.frame(120)
    graded = trials.trial(data.assign(y=(data.y / 3).round().clip(5, 7)))
    imputed = pmm.impute(pmm.fit(graded, method=pmm.Sequential(50, family="ordinal", history=1), seed=4))
    yield "proportional odds", pmm.proportional_odds(imputed, delta=Delta(1, level=7), visit=12)
    yield "logistic", pmm.logistic(imputed, event=[6, 7], visit=12)
    yield "scores", pmm.ancova(imputed, visit=12)


def likelihood():
    trial = trials.messy()
    yield "Kenward-Roger", pmm.mmrm(trial, MODEL, vcov="kenward-roger", after_event=False)
    yield "mixture", pmm.mmrm_mixture(trial, MODEL, {"AE": "baseline"}, "kenward-roger", dropouts="reference")
    yield "LOCF", pmm.comparator(trial, {"AE": "BOCF"}, ADJUST)
    bds, adsl = adam.data_sets(trials.frame())
    from_adam = pmm.Trial.from_adam(bds, adsl=adsl, param="SCORE", reference="A")
    yield "ADaM", pmm.mmrm(from_adam, pmm.Model(covariance="ar1h"), vcov="empirical")
    yield "patterns", from_adam.patterns()
    yield "pool", pmm.pool([[1, 2], [1.5, 2.2], [0.7, 2.1]], np.full((3, 2), 0.4), complete_df=30)


def sensitivity():
    draws = pmm.fit(pmm.example_trial(), method=pmm.Bayes(200), seed=1)
    imputed, deltas = pmm.impute(draws), [Delta(1, arm="Placebo"), Delta(1, arm="Active")]
    surface = pmm.surface(imputed, deltas)
    yield "grid", surface.grid([-2, 1], [0, 3])
    yield "tipping", surface.tipping_point([0, 1])
    yield "boundary", surface.boundary(np.linspace(-6, 6, 4), np.linspace(-6, 6, 4))
    yield "influence", surface.influence()
    yield "probability", pd.DataFrame([surface.probability(dist.Normal(np.array([0, 3.0]), 2), draws=1000)])
    yield "responders", pmm.surface(imputed, deltas[1], analysis=pmm.responder, at_most=-8).grid([0, 2])
    yield "sweep", pmm.sweep(draws, ["J2R"], {deltas[1]: [0, 1]}, k0=[0, 0.5], k1=[0.8])
    yield "k0", pmm.tipping_k0(draws, alpha=0.01)
    yield "compare", pmm.compare(draws, ["MAR", "LMCF", ("CR", deltas[1])])


def studies():
    scenario = pmm.Scenario({"A": [0, 0, 0], "B": [0, 1, 2]}, np.eye(3) + 1, 30, 0.1, after="J2R")
    analyses = {"Bayes": {"method": pmm.Bayes(20)}, "jackknife": {"strategy": "J2R", "method": pmm.CondMean()}}
    yield "simulation", pmm.simulate(scenario, analyses, 11, truth=2)
    study = pmm.run_plan(Path(__file__).parents[1] / "storage/released/plan-1.toml")
    yield "plan", study.to_frame().query("visit == 8")
    yield "plan's tipping points", pd.DataFrame([p.delta for found in study.tipping.values() for p in found.points])


def estimands():
    trial = trials.with_events()
    draws = pmm.fit(trial, MODEL, trials.ESTIMAND, pmm.Bayes(200), seed=5)
    imputed = pmm.impute(draws)
    yield "handlings", pmm.ancova(imputed, ADJUST)
    yield "deltas", pmm.ancova(imputed, ADJUST, [Delta(1, arm="B"), Delta(2, reason="Rescue")], visit=12)
    yield "compare", pmm.compare(draws, ["MAR", "CIR", "ALMCF"])
    yield "tipping", pmm.surface(imputed, Delta(1, arm="B")).tipping_point([1])
    with collected():  # that outcomes after death are imputed
        on_treatment = pmm.analyze(trial, "MAR", method=pmm.Bayes(200), after_event=False, seed=5, visit=12)
    yield "on treatment", on_treatment
    ordered = pmm.Estimand(trials.ESTIMAND | {"Death": pmm.Composite("worst")}, order=["Stopped"])
    yield "order", pmm.analyze(trial, ordered, method=pmm.CondMean(), visit=12)
    yield "observed", pmm.mmrm(trial, estimand=trials.ESTIMAND | {"Stopped": "MAR"}, visit=12)


def stratified():
    estimand = {"Stopped": "J2R", "Rescue": pmm.Composite(), "Death": pmm.Composite()}
    imputed = pmm.impute(pmm.fit(trials.with_events(), MODEL, estimand, pmm.Bayes(200), seed=6))
    yield "cmh", pmm.cmh(imputed, "sex", at_most=16, visit=12)
    yield "cmh, shifted", pmm.cmh(imputed, "sex", Delta(2, arm="B"), at_most=-20, of="percent change", visit=12)
    yield "ranks", pmm.ranks(imputed, visit=12)
    yield "ranks, shifted", pmm.ranks(imputed, "sex", Delta(2, arm="B"), visit=12)


def one_visit():
    trial = trials.with_events()
    methods = {
        "washout": pmm.Washout(100),
        "retrieved": pmm.RetrievedDropout(100),
        "falling back": pmm.RetrievedDropout(100, True, groups=["arm", "pooled", "washout"], min_donors=20),
    }
    for name, method in methods.items():
        yield name, pmm.analyze(trial, method=method, adjust=ADJUST, delta=Delta(1, arm="B"), seed=7, visit=12)


def imputed_mmrm():
    imputed = pmm.impute(pmm.fit(trials.messy(), MODEL, "J2R", pmm.Bayes(20), seed=8))
    yield "unstructured", pmm.mmrm(imputed, MODEL, delta=Delta(1, arm="B"))
    yield "average", pmm.mmrm(imputed, pmm.Model("base + arm*week", "ar1"), visit=pmm.Average([8, 12]))
    yield "subgroups", pmm.ancova(pmm.impute(pmm.fit(trials.messy(), "base*week + sex*arm*week", seed=8)), by="sex")


def observed_follow_up():
    """Counts and times to event, where no random number is drawn."""
    for information in ("expected", "observed"):
        yield information, pmm.negative_binomial(counts.trial(), "x", information=information)
    yield "on treatment", pmm.negative_binomial(counts.in_periods(), "x", after_event=False)
    times = survival.trial(survival.table())
    yield "cox", pmm.cox(times, "x", strata="site")
    yield "logrank", pmm.logrank(times, "site")
    yield "rmst", pmm.rmst(times, tau=8)
    yield "curves", pmm.kaplan_meier(times, times=[4, 8])


def seeded_follow_up():
    """Counts and times to event, fitted from a seed."""
    times = survival.trial(survival.table())
    for method in (pmm.Bayes(200), pmm.ApproxBayes(50), pmm.BMLMI(50)):
        name = type(method).__name__
        imputed = pmm.impute(pmm.fit(counts.trial(), "arm + x", {"AE": "J2R"}, method, seed=9))
        yield f"counts, {name}", pmm.negative_binomial(imputed, "x", Delta(0.5, arm="L"))
        imputed = pmm.impute(pmm.fit(times, pmm.Hazards("arm + x", strata="site"), "J2R", method, seed=9))
        yield f"times, {name}", pmm.cox(imputed, "x", Delta(0.5, arm="b"), strata="site")
    yield "periods", pmm.analyze(counts.in_periods(), "CR", adjust="x", method=pmm.Bayes(200), seed=9)
    imputed = pmm.impute(pmm.fit(times, pmm.Hazards("arm + x", pieces=3), "J2R", pmm.Bayes(200), seed=9))
    with collected():  # that the model lacks the site
        yield "logrank", pmm.logrank(imputed, "site")
    yield "rmst", pmm.rmst(imputed, tau=8)
    yield "curves", pmm.kaplan_meier(imputed, times=[4, 8])


QUICK = [normal_model, resampling, sequential, categories, likelihood, sensitivity, studies]
SLOW = [estimands, stratified, one_visit, imputed_mmrm, observed_follow_up, seeded_follow_up]
PARTS = QUICK + SLOW


def numbers(found):
    """The columns of floats, with None for NaN and text for an infinity."""
    table = found if isinstance(found, pd.DataFrame) else found.to_frame()
    return {
        str(name): [None if np.isnan(x) else float(f"{x:.10g}") if np.isfinite(x) else str(x) for x in column]
        for name, column in table.select_dtypes(float).items()
    }
