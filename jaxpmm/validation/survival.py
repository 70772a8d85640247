"""Times to event, against the packages of R. A comparison's docstring is its text in the report."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ..analysis import fit, impute
from ..imputation.deltas import Delta
from ..imputation.draws import Draws
from ..imputation.methods import Bayes
from ..results.result import Result
from ..survival import fitting
from ..survival.cox import CoxResult, cox
from ..survival.logrank import logrank
from ..survival.model import Hazards
from ..survival.rmst import rmst
from ..survival.trial import TimeToEvent
from .figures import CONVENTIONS, DIRECT, MONTE_CARLO_ERRORS, Figure, Numbers, reference, side_by_side

M = 10_000
NINE_DIGITS = 1e-8  # the table's rounding, as a share of the figure
SMIM_HAZARDS = "arm*(age + symptom)"


def _cases(path: Path, imputed: bool) -> Iterator[tuple[TimeToEvent, str, pd.DataFrame]]:
    """Return the trial with each set of arms, a model such as "coxph efron arm+x+strata(site)", and the
    outside rows."""
    rows = reference("counts_and_survival")
    rows = rows[(rows.data == path.stem) & ((rows.assumption != "none") == imputed)]
    data = pd.read_csv(path)
    for listed, of_arms in rows.groupby("arms", sort=False):
        arms = listed.split("|")
        trial = TimeToEvent.from_table(
            data[data.arm.isin(arms)],
            subject="subject",
            arm="arm",
            reference=arms[0],
            time="time",
            event="event",
            planned="planned",
            reason="reason",
            impute=["dropout"],
        )
        for model, theirs in of_arms.groupby("model", sort=False):
            yield trial, model, theirs


def _terms(model: str) -> tuple[list[str], list[str] | None]:
    """Return a model's covariates and strata."""
    terms = model.split()[-1].split("+")[1:]
    covariates = [term for term in terms if not term.startswith("strata(")]
    strata = [term.removeprefix("strata(").removesuffix(")") for term in terms if term not in covariates]
    return covariates, strata or None


def _tau(model: str) -> float:
    return float(model.partition("tau=")[2])


def _row(result: Result, term: str) -> pd.Series:
    """Return our row for a term such as "arm:high", "rmst:high" or "rmst_diff:high"."""
    kind, _, arm = term.partition(":")
    return result.contrast(arm, term="restricted mean" if kind == "rmst" else None)


def _as_observed(trial: TimeToEvent, model: str) -> Result:
    adjust, strata = _terms(model)
    if model.startswith("coxph"):
        return cox(trial, adjust, strata=strata, ties=model.split()[1])
    if model.startswith("survdiff"):
        return logrank(trial, strata)
    return rmst(trial, tau=_tau(model))


def observed_times(path: Path) -> Iterator[Figure]:
    """Times to event as observed

    `coxph` with both rules for ties, the log-rank tests of `survdiff`, and the restricted means of `survfit`.
    """
    for trial, model, theirs in _cases(path, imputed=False):
        result = _as_observed(trial, model)
        for _, row in theirs.iterrows():
            ours: Numbers
            if row.term == "loglik":
                assert isinstance(result, CoxResult)
                ours = {"estimate": result.loglik}
            elif row.term == "chisq":
                first = result.to_frame().iloc[0]
                ours = {"estimate": first.get("overall_chisq", first.estimate**2)}
            else:
                ours = _row(result, row.term)
            what = f"{len(trial.arms)} arms, {model}, {row.term}"
            tolerance = max(DIRECT, NINE_DIGITS * abs(row.estimate))
            yield from side_by_side(what, row.source, ours, row, tolerance, ["estimate"])
            yield from side_by_side(what, row.source, ours, row, DIRECT, ["se"])


def _at_estimate(draws: Draws) -> Draws:
    """Return draws that all hold the estimate, with its baseline hazard."""
    coef = np.tile(fitting.estimate(draws.design).fit.coef, (draws.size, 1))
    return dataclasses.replace(draws, parameters=fitting.Drawn(coef=coef, key=None, weights=None))


def imputed_times(path: Path) -> Iterator[Figure]:
    """Imputed times to event

    Log hazard ratios at M = 10,000. The tolerance is 0.012 more than four Monte Carlo errors of the difference. Where
    there are restricted means, they are imputed from a Cox model in each arm, as smim's are. Plain R's restricted means
    are expectations with no Monte Carlo error, and are compared with imputations at the model's estimate.
    """
    for trial, model, rows in _cases(path, imputed=True):
        adjust, _ = _terms(model)
        is_cox = model.startswith("coxph")
        hazards = Hazards(" + ".join(["arm", *adjust])) if is_cox else Hazards(SMIM_HAZARDS, by_arm=True)
        draws = fit(trial, hazards, method=Bayes(M), seed=1)
        cases = rows.groupby(["assumption", "delta", rows.mc_error == 0], sort=False)
        for (strategy, shift, is_exact), theirs in cases:
            imputed = impute(_at_estimate(draws) if is_exact else draws, strategy)
            delta = Delta(shift, arm=trial.arms[1:]) if shift else None
            result = cox(imputed, adjust, delta) if is_cox else rmst(imputed, delta, tau=_tau(model))
            for _, row in theirs.iterrows():
                ours = _row(result, row.term)
                what = f"{strategy}, hazard times {np.exp(shift):.0f}, {row.term}"
                tolerance = MONTE_CARLO_ERRORS * np.hypot(row.mc_error, ours.mc_estimate) + CONVENTIONS
                yield from side_by_side(what, row.source, ours, row, tolerance)
