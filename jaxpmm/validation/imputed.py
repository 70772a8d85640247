"""Imputed continuous outcomes, against SAS, rbmi and mice. A comparison's docstring is its text in the report."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ..analysis import analyze, fit, impute
from ..data.trial import Trial
from ..imputation.deltas import Delta
from ..imputation.methods import Bayes, CondMean
from ..imputation.strategies import CIR, CR, J2R, Strategy
from ..inference.ancova import ancova
from ..models.model import Model
from ..sequential.method import Sequential
from . import trials
from .figures import EARLY_STOP, MONTE_CARLO_ERRORS, Figure, reference, row_by_row, side_by_side

RBMI = "rbmi 1.4.1"
M_PUBLISHED = 20_000  # at which the tolerances of published.csv hold
M = 5000
POSTERIOR_MEAN = 0.05  # in standard errors: how far a posterior mean may be from the estimate at the REML fit
ANTIDEPRESSANT_MEAN = "GENDER + BASVAL*VISIT + THERAPY*VISIT"
ANTIDEPRESSANT_ADJUST = "BASVAL + GENDER"
THREE_ARM_MEAN = "region + base*week + arm*week"
THREE_ARM_ADJUST = "base + region"
REFERENCE_BASED: dict[str, Callable[..., Strategy]] = {"J2R": J2R, "CR": CR, "CIR": CIR}
PUBLISHED_BY = {
    "camis": "{}, in CAMIS",
    "blog": "{}, in KeepNotes",
    "roger": "{}, in Roger (2011)",
    "exact": "this project's 200,000 independent draws",
}


def three_arm_conditional_mean(path: Path) -> Iterator[Figure]:
    """Conditional mean imputation, with a strategy for each subject

    Every LS mean and contrast, with the jackknife's standard error. The trial has gaps, and outcomes observed after the
    event. The tolerance allows for rbmi's optimiser, which stops early.
    """
    trial = trials.three_arm(path)
    for by_arm, theirs in reference("three_arm_condmean").groupby("by_arm"):
        model = Model(THREE_ARM_MEAN, by_arm=by_arm)
        result = analyze(trial, model=model, adjust=THREE_ARM_ADJUST, method=CondMean())
        yield from row_by_row(_covariance(by_arm), RBMI, result, theirs, EARLY_STOP)


def three_arm_bayes(path: Path) -> Iterator[Figure]:
    """Bayesian imputation, with a strategy for each subject

    The contrasts at M = 5,000, beside rbmi's by conditional means, which estimate the same thing. A posterior mean is
    not quite the REML estimate, so the tolerance is 0.05 standard errors more than four Monte Carlo errors.
    """
    result = analyze(trials.three_arm(path), model=THREE_ARM_MEAN, adjust=THREE_ARM_ADJUST, method=Bayes(M), seed=1)
    for _, row in reference("three_arm_condmean").query("term == 'contrast' and not by_arm").iterrows():
        ours = result.contrast(row.arm, row.visit)
        tolerance = MONTE_CARLO_ERRORS * ours.mc_estimate + POSTERIOR_MEAN * row.se
        yield from side_by_side(f"contrast of {row.arm} at {row.visit}", RBMI, ours, row, tolerance, ["estimate"])


def sequential_regression(path: Path) -> Iterator[Figure]:
    """Sequential regression and Rubin's rules

    The last visit's ANCOVA under MAR, with each subject cut at the first missing outcome. mice made 500 imputations and
    jaxpmm makes 5,000. The tolerance is four Monte Carlo errors of the difference.
    """
    data = pd.read_csv(path).sort_values(["subject", "week"])
    before_a_gap = data.change.notna().groupby(data.subject).cummin()
    trial = trials.example_from(data.assign(change=data.change.where(before_a_gap)))
    ours = analyze(trial, method=Sequential(M), seed=1).contrast()
    theirs = reference("example_mice").iloc[0]
    for name in ("estimate", "se"):
        tolerance = MONTE_CARLO_ERRORS * np.hypot(ours[f"mc_{name}"], theirs[f"mc_{name}"])
        yield from side_by_side("contrast", theirs.source, ours, theirs, tolerance, [name])


def antidepressant_conditional_mean(path: Path) -> Iterator[Figure]:
    """Conditional mean imputation, by strategy and delta

    Every LS mean and contrast, with the jackknife's standard error. The tolerance allows for rbmi's optimiser, which
    stops early.
    """
    trial = trials.antidepressant(path)
    deltas = {"none": None, "lagged": Delta([0.5, 1, 1.5, 2], lag=[1, 0.5, 0.25, 0], arm="DRUG")}
    cases = reference("antidepressant_condmean").groupby(["strategy", "by_arm", "delta_case"])
    for (strategy, by_arm, case), theirs in cases:
        model = Model(ANTIDEPRESSANT_MEAN, by_arm=by_arm)
        result = analyze(trial, strategy, model, ANTIDEPRESSANT_ADJUST, method=CondMean(), delta=deltas[case])
        yield from row_by_row(f"{strategy}, {_covariance(by_arm)}, delta {case}", RBMI, result, theirs, EARLY_STOP)


def antidepressant_published(path: Path) -> Iterator[Figure]:
    """Published Bayesian imputations of the antidepressant trial

    The last visit's contrast at M = 20,000, beside PHUSE's CAMIS comparison of SAS's five macros and rbmi (M = 5,000),
    and a KeepNotes post that uses PROC MI (M = 100). The tolerance allows for their Monte Carlo error and ours.
    """
    yield from published("camis", trials.antidepressant(path))
    yield from published("blog", trials.antidepressant(path, outcome="HAMDTL17"))


def asthma_published(path: Path) -> Iterator[Figure]:
    """Published Bayesian imputations of the asthma trial

    The last visit's contrast at M = 20,000, beside Roger's (2011) slides (M = 1,000). The tolerance allows for their
    Monte Carlo error and ours. The slides' J2R and CIR keep the covariance of the subject's own arm; the figures with
    the reference arm's are not published, and were computed for this project.
    """
    trial = trials.asthma(path)
    yield from published("roger", trial)
    yield from published("exact", trial)


def control_based(path: Path) -> Iterator[Figure]:
    """Control-based sequential regression

    At M = 20,000, beside the Copy Reference of Roger's (2011) slides (M = 1,000).
    """
    ours = analyze(trials.asthma(path), method=Sequential(M_PUBLISHED, "reference"), seed=1).contrast()
    theirs = {"estimate": 0.295, "se": 0.105}
    yield from side_by_side("contrast", "SAS, in Roger (2011)", ours, theirs, tolerance=5e-3)


def published(case: str, trial: Trial) -> Iterator[Figure]:
    """Return the figures of one case of published.csv."""
    if case == "camis":
        draws = fit(trial, ANTIDEPRESSANT_MEAN, method=Bayes(M_PUBLISHED, "weak"), seed=1)
        adjust = ANTIDEPRESSANT_ADJUST
    else:
        draws = fit(trial, Model(by_arm=True, joint_baseline=True), method=Bayes(M_PUBLISHED, "jeffreys"), seed=1)
        adjust = None
    rows = reference("published")
    for _, row in rows[rows.case == case].iterrows():
        strategy = what = row.strategy
        if strategy in REFERENCE_BASED:
            strategy = REFERENCE_BASED[what](reference=row.imputation_reference, covariance=row.covariance_after_event)
            what += f" to {row.imputation_reference}, {row.covariance_after_event} covariance"
        delta = None
        if row.delta:
            delta = Delta(row.delta, arm="DRUG")
            what += f", delta {row.delta}"
        ours = ancova(impute(draws, strategy), adjust, delta).contrast()
        yield from side_by_side(what, PUBLISHED_BY[case].format(row.source), ours, row, row.tolerance)


def _covariance(by_arm: bool) -> str:
    return "covariance by arm" if by_arm else "one covariance"
