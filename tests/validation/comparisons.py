"""Comparisons with outside results. Each is a function that yields rows; the tests and docs/validation.md use them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxpmm as pmm
from tests.support import shared


class Row(NamedTuple):
    what: str
    ours: float
    theirs: float
    tolerance: float


def rows_of(what, ours, theirs, tolerance, names=("estimate", "se")):
    for name in names:
        if pd.notna(theirs[name]):
            yield Row(f"{what}: {name}", ours[name], theirs[name], tolerance)


def published(shift=0.0):
    """Published results of SAS and rbmi

    The last visit's contrast at M = 20,000. `camis` is the PHUSE CAMIS comparison of SAS's five macros and rbmi on the
    antidepressant trial. `blog` is a KeepNotes post that uses PROC MI on that trial. `roger` is Roger's (2011) slides
    on the asthma trial. `exact` is not published: it was computed for this project from 200,000 independent draws.
    """
    per_arm = pmm.Model(by_arm=True, joint_baseline=True), "jeffreys", None
    cases = {
        "camis": (shared.antidepressant(), shared.ANTIDEPRESSANT["model"], "weak", shared.ANTIDEPRESSANT["adjust"]),
        "blog": (shared.antidepressant("HAMDTL17"), *per_arm),
        "roger": (shared.asthma(), *per_arm),
        "exact": (shared.asthma(), *per_arm),
    }
    for case, rows in shared.reference("published").groupby("case", sort=False):
        trial, model, prior, adjust = cases[case]
        if shift:
            data = trial.table.assign(**{trial.roles.outcome: trial.table[trial.roles.outcome] + shift})
            data[trial.roles.baseline] += shift
            trial = pmm.Trial.from_long(data, **trial.roles._asdict(), reference=trial.reference, outcome_is="score")
        draws = pmm.fit(trial, model, method=pmm.Bayes(20_000, prior), seed=1)
        for _, row in rows.iterrows():
            strategy, what = row.strategy, f"{case}, {row.source}, {row.strategy}"
            if strategy in ("J2R", "CR", "CIR"):
                strategy = getattr(pmm, strategy)(
                    reference=row.imputation_reference, covariance=row.covariance_after_event
                )
                what += f" to {row.imputation_reference}, {row.covariance_after_event} covariance"
            delta = pmm.Delta(row.delta, arm="DRUG") if row.delta else None
            ours = pmm.ancova(pmm.impute(draws, strategy), adjust, delta).contrast()
            yield from rows_of(what + (f", delta {row.delta}" if row.delta else ""), ours, row, row.tolerance)


def patterns():
    """Roger's missing-data patterns

    Counts and visit means of the 180 asthma subjects. The slide rounds to two decimals.
    """
    slide = {
        (1, "XXXX"): [37, 2.11, 2.14, 2.07, 2.01, 2.06],
        (1, "XXX."): [15, 2.31, 2.18, 1.95, 2.13],
        (1, "XX.."): [22, 1.96, 1.73, 1.84],
        (1, "X..."): [16, 1.84, 1.72],
        (2, "XXXX"): [71, 2.03, 2.22, 2.23, 2.24, 2.23],
        (2, "XXX."): [8, 1.93, 1.91, 2.01, 2.14],
        (2, "XX.."): [8, 2.28, 2.10, 2.29],
        (2, "X..."): [3, 2.24, 1.84],
    }
    table = shared.asthma().patterns().to_frame().set_index(["arm", "pattern"])
    for key, values in slide.items():
        for name, value in zip(["n", "base", 2, 4, 8, 12], values):
            yield Row(f"arm {key[0]}, {key[1]}: {name}", table.loc[key, name], value, 0.005 + 1e-9)


def matched(what, result, theirs):
    ours = result.to_frame().set_index(["term", "arm", "visit"])
    for _, row in theirs.iterrows():
        label = f"{what}, {row.term} {row.arm} at {row.visit}"
        yield from rows_of(label, ours.loc[row.term, row.arm, row.visit], row, 2e-3)


def conditional_mean():
    """rbmi's conditional mean imputation

    rbmi 1.4.1 with the jackknife: every LS mean and contrast of the antidepressant trial, and of a three-arm trial with
    a strategy for each subject, gaps, and outcomes observed after the event.
    """
    lagged = pmm.Delta([0.5, 1, 1.5, 2], lag=[1, 0.5, 0.25, 0], arm="DRUG")
    trial, (mean, adjust) = shared.antidepressant(), shared.ANTIDEPRESSANT.values()
    cases = shared.reference("antidepressant_condmean").groupby(["strategy", "by_arm", "delta_case"])
    for (strategy, by_arm, case), theirs in cases:
        delta = lagged if case == "lagged" else None
        result = pmm.analyze(trial, strategy, pmm.Model(mean, by_arm=by_arm), adjust, pmm.CondMean(), delta)
        yield from matched(f"antidepressant, {strategy}, by_arm={by_arm}, delta {case}", result, theirs)
    for by_arm, theirs in shared.reference("three_arm_condmean").groupby("by_arm"):
        model = pmm.Model("region + base*week + arm*week", by_arm=by_arm)
        result = pmm.analyze(shared.three_arm(), None, model, "base + region", pmm.CondMean())
        yield from matched(f"three arms, by_arm={by_arm}", result, theirs)


def failures(rows):
    rows = list(rows)
    assert rows
    return [row for row in rows if not np.abs(row.ours - row.theirs) <= row.tolerance]


ALL = [published, patterns, conditional_mean]
