"""The files that a release leaves in released/<its version>/, and how they are made."""

import dataclasses
import functools
import json
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

import jaxpmm as pmm
from jaxpmm import Delta
from jaxpmm.errors import collected
from tests.support import adam, counts, survival, trials

RELEASED = Path(__file__).with_name("released")
M = 20
MODEL = "sex + base*week + arm*week"


class Case(NamedTuple):
    fit: Callable  # gives the draws
    analyses: dict  # functions of the draws, by name


def fitted(make, method, model=None, strategy=None, **options):
    return lambda: pmm.fit(make(), model, strategy, method, seed=5, **options)


def analysed(analysis, *strategy, **options):
    return lambda draws: analysis(pmm.impute(draws, *strategy), **options)


def with_gaps():
    return trials.trial(trials.frame(gaps=0.05))


def recoded(code):
    data = trials.frame(120)
    return trials.trial(data.assign(y=code(data.y).where(data.y.notna())))


def on_log_scale():
    data = trials.frame()
    return trials.trial(data.assign(base=data.base.mask(data.id % 17 == 0)), log=True)


def from_adam():
    bds, adsl = adam.data_sets(trials.frame())
    return pmm.Trial.from_adam(bds, adsl=adsl, param="SCORE", reference="A")


whole = functools.partial(recoded, np.round)
binary = functools.partial(recoded, lambda y: 1 * (y > 17))
graded = functools.partial(recoded, lambda y: (y / 3).round().clip(5, 7))
ancova = functools.partial(analysed, pmm.ancova, visit=12)
IN_B = Delta(1, arm="B")

AT_VISITS = {
    "bayes": Case(
        fitted(trials.messy, pmm.Bayes(200), pmm.Model(MODEL, by_arm=True), "J2R"),
        {
            "ancova": analysed(pmm.ancova, adjust="base + sex"),
            "by-reason": ancova({"AE": pmm.CIR(reference="B"), "LOE": pmm.Causal(0.5, 0.9)}, vcov="hc3"),
            "varying": ancova("CR", delta=pmm.VaryingDelta(IN_B, dist.Normal(1, 1))),
            "responder": analysed(pmm.responder, at_most=16, visit=12),
            "custom": analysed(pmm.custom, function=lambda y: (y.mean(), y.std() / 11), vmap=True, visit=12),
            "compare": lambda draws: pmm.compare(draws, ["MAR", "CR", "RTB"]),
        },
    ),
    "structured": Case(fitted(with_gaps, pmm.Bayes(200), pmm.Model(covariance="ar1h")), {"ancova": ancova("CIR")}),
    "log": Case(fitted(on_log_scale, pmm.Bayes(200), pmm.Model(joint_baseline=True)), {"ancova": ancova("J2R")}),
    "adam": Case(fitted(from_adam, pmm.Bayes(200)), {"mmrm": analysed(pmm.mmrm, "J2R")}),
    "approxbayes": Case(fitted(with_gaps, pmm.ApproxBayes(M, strata="sex")), {"ancova": ancova("J2R", delta=IN_B)}),
    "jackknife": Case(fitted(with_gaps, pmm.CondMean(), strategy="CR"), {"ancova": ancova(delta=IN_B)}),
    "bootstrap": Case(fitted(with_gaps, pmm.CondMean("bootstrap", 99, "percentile")), {"ancova": ancova("CIR")}),
    "bmlmi": Case(fitted(with_gaps, pmm.BMLMI(50)), {"ancova": ancova("J2R", delta=IN_B)}),
    "sequential": Case(
        fitted(with_gaps, pmm.Sequential(M, {"AE": "reference", "LOE": pmm.Donors("ccmv", 2)})),
        {"ancova": ancova(delta=Delta(1, sequential=True))},
    ),
    "pmm": Case(fitted(whole, pmm.Sequential(M, family="pmm", history=1)), {"ancova": ancova()}),
    "bounded": Case(fitted(whole, pmm.Sequential(M, by_arm=True, bounds=(0, 40), step=1)), {"ancova": ancova()}),
    "binary": Case(
        fitted(binary, pmm.Sequential(M, family="binary", history=1)),
        {"logistic": analysed(pmm.logistic, delta=IN_B, visit=12)},
    ),
    "ordinal": Case(
        fitted(graded, pmm.Sequential(M, family="ordinal", history=1)),
        {"odds": analysed(pmm.proportional_odds, delta=Delta(1, level=7), visit=12)},
    ),
    "nominal": Case(
        fitted(graded, pmm.Sequential(M, family="nominal", history=1)),
        {"logistic": analysed(pmm.logistic, event=5, visit=12)},
    ),
    "washout": Case(fitted(trials.with_events, pmm.Washout(M)), {"ancova": ancova(delta=IN_B)}),
    "retrieved": Case(
        fitted(trials.with_events, pmm.RetrievedDropout(M, last_value=True, groups=["arm", "pooled", "washout"])),
        {"ancova": ancova()},
    ),
    "estimand": Case(
        fitted(trials.with_events, pmm.Bayes(200), MODEL, trials.ESTIMAND),
        {"ancova": ancova(delta=Delta(1, reason="Stopped")), "replaced": ancova("CIR")},
    ),
    "on-treatment": Case(fitted(trials.with_events, pmm.Bayes(200), after_event=False), {"ancova": ancova()}),
    "failures": Case(
        fitted(trials.with_events, pmm.Bayes(200), MODEL, pmm.Estimand({"Rescue": pmm.Composite()}, others="J2R")),
        {
            "cmh": analysed(pmm.cmh, strata="sex", at_most=16, visit=12),
            "ranks": analysed(pmm.ranks, strata="sex", visit=12),
        },
    ),
}


def times():
    return survival.trial(survival.table())


rates = functools.partial(analysed, pmm.negative_binomial, adjust="x")
cox = functools.partial(analysed, pmm.cox, adjust="x")

FOLLOW_UP = {
    "counts-bayes": Case(
        fitted(counts.trial, pmm.Bayes(200), "arm + x"),
        {"mar": rates(), "j2r": rates({"AE": "J2R"}, delta=Delta(0.5, arm="L"), information="observed")},
    ),
    "counts-approxbayes": Case(
        fitted(counts.trial, pmm.ApproxBayes(M), pmm.Model("arm + x", by_arm=True)), {"cr": rates("CR")}
    ),
    "counts-bmlmi": Case(fitted(counts.trial, pmm.BMLMI(50), "arm + x"), {"j2r": rates("J2R")}),
    "counts-periods": Case(fitted(counts.in_periods, pmm.Bayes(200), "arm + x", "J2R"), {"j2r": rates()}),
    "times-bayes": Case(
        fitted(times, pmm.Bayes(200), pmm.Hazards("arm + x", strata="site")),
        {
            "cox": cox({"toxicity": "J2R"}, delta=Delta(0.5, arm="b"), strata="site"),
            "logrank": analysed(pmm.logrank, strata="site"),
            "rmst": analysed(pmm.rmst, "J2R", tau=8),
        },
    ),
    "times-pieces": Case(fitted(times, pmm.Bayes(200), pmm.Hazards("arm + x", pieces=3)), {"cox": cox("J2R")}),
    "times-approxbayes": Case(fitted(times, pmm.ApproxBayes(M), pmm.Hazards("arm + x", by_arm=True)), {"cox": cox()}),
    "times-bmlmi": Case(fitted(times, pmm.BMLMI(50), "arm + x"), {"cox": cox("J2R", ties="breslow")}),
}
CASES = AT_VISITS | FOLLOW_UP


def options(value):
    """A model, method or strategy as plain data."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: options(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__, **fields}
    if isinstance(value, dict):
        return {key: options(one) for key, one in value.items()}
    return [options(one) for one in value] if isinstance(value, list | tuple) else value


def contents(draws):
    """What opened draws say of themselves, as plain data."""
    columns = draws.trial.table.items()
    return {
        **{name: options(getattr(draws, name)) for name in ("model", "method", "strategy", "seed", "size", "failed")},
        "notes": dict(draws.notes),
        "trial": type(draws.trial).__name__,
        "arms": [str(arm) for arm in draws.trial.arms],
        "columns": {name: [len(column), int(column.count()), column.nunique()] for name, column in columns},
        "weights": None if draws.weights is None else list(draws.weights.shape),
        "diagnostics": None if draws.diagnostics is None else list(draws.diagnostics.shape),
    }


def keep_plan(plan, folder):
    """Copy a plan with its data, and keep the results of the copy."""

    def copy(match):
        return f'"data/{Path(shutil.copy(plan.parent / match[1], folder / "data")).name}"'

    (folder / "data").mkdir(parents=True, exist_ok=True)
    (folder / plan.name).write_text(re.sub(r'"([^"]+\.csv)"', copy, plan.read_text()))
    with tempfile.TemporaryDirectory() as output:
        pmm.run_plan(folder / plan.name).write(output)
        shutil.copyfile(Path(output, "results.json"), folder / f"{plan.stem}.json")


def record(examples):
    """Write this version's files. It refuses to replace them."""
    folder = RELEASED / pmm.__version__
    folder.mkdir()
    for name, case in CASES.items():
        with collected():
            case.fit().save(folder / f"{name}.npz")
        draws, warnings = pmm.load(folder / f"{name}.npz"), {}
        for label, analysis in case.analyses.items():
            with collected() as warnings[label]:
                analysis(draws).write(folder / f"{name}.{label}.json")
        (folder / f"{name}.json").write_text(json.dumps({"draws": contents(draws), "warnings": warnings}, indent=1))
    for plan in sorted(examples.glob("*.toml")):
        keep_plan(plan, folder / "plans")
