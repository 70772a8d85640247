"""Counts of events, against MASS and dejaVu. A comparison's docstring is its text in the report."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ..analysis import fit, impute
from ..counts.analysis import NegativeBinomialFit, negative_binomial
from ..counts.trial import Counts
from ..imputation.deltas import Delta
from ..imputation.methods import Bayes
from .figures import CONVENTIONS, DIRECT, MONTE_CARLO_ERRORS, Figure, Numbers, reference, side_by_side

M = 2000
THETA_STEP = 2.0**-13  # where MASS's theta.ml stops


def _cases(path: Path, imputed: bool) -> Iterator[tuple[Counts, str, pd.DataFrame]]:
    """Return the trial with each set of arms, its covariates, and the outside rows."""
    rows = reference("counts_and_survival")
    rows = rows[(rows.data == path.stem) & ((rows.assumption != "none") == imputed)]
    formulas = rows.model.str.split().str[1]
    for (listed, formula), theirs in rows.groupby(["arms", formulas], sort=False):
        arms = listed.split("|")
        trial = Counts.from_table(
            path,
            subject="subject",
            arm="arm",
            reference=arms[0],
            count="events",
            time="followup",
            planned="planned",
            where={"arm": arms},
        )
        yield trial, formula.removeprefix("arm+"), theirs


def observed_counts(path: Path) -> Iterator[Figure]:
    """Negative binomial regression

    `glm.nb` gives the log rate ratios, R's standard errors, theta and the log-likelihood. SAS's form of standard error
    was computed for this project. MASS gives theta's standard error from before its last step, so that has the
    tolerance at which MASS stops.
    """
    for trial, adjust, rows in _cases(path, imputed=False):
        for (model, source), theirs in rows.groupby(["model", "source"], sort=False):
            information = "observed" if model.startswith("negbin") else "expected"
            result = negative_binomial(trial, adjust, information=information)
            assert isinstance(result, NegativeBinomialFit)
            for _, row in theirs.iterrows():
                ours: Numbers
                if row.term == "theta":
                    ours = {"estimate": result.theta, "se": result.theta_se}
                elif row.term == "loglik":
                    ours = {"estimate": result.loglik}
                else:
                    ours = result.contrast(row.term.removeprefix("arm:"))
                what = f"{len(trial.arms)} arms, {information} information, {row.term}"
                yield from side_by_side(what, source, ours, row, DIRECT, ["estimate"])
                yield from side_by_side(what, source, ours, row, THETA_STEP if row.term == "theta" else DIRECT, ["se"])


def imputed_counts(path: Path) -> Iterator[Figure]:
    """Imputed counts

    Log rate ratios at M = 2,000. The outside programs draw the parameters from a normal approximation, so the tolerance
    is 0.012 more than four of their Monte Carlo errors.
    """
    for trial, adjust, rows in _cases(path, imputed=True):
        draws = fit(trial, f"arm + {adjust}", method=Bayes(M), seed=1)
        for (strategy, shift), theirs in rows.groupby(["assumption", "delta"], sort=False):
            delta = Delta(shift, arm=trial.arms[1:]) if shift else None
            result = negative_binomial(impute(draws, strategy), adjust, delta)
            for _, row in theirs.iterrows():
                what = f"{len(trial.arms)} arms, {strategy}, delta {shift:.2f}, {row.term}"
                ours = result.contrast(row.term.removeprefix("arm:"))
                yield from side_by_side(what, row.source, ours, row, MONTE_CARLO_ERRORS * row.mc_error + CONVENTIONS)
