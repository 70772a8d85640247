"""Mixed models and summaries of observed outcomes. A comparison's docstring is its text in the report."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ..core.aliases import Label, Labels
from ..likelihood.comparators import comparator
from ..likelihood.mixture import mmrm_mixture
from ..likelihood.mmrm import MMRM as MixedModelResult
from ..likelihood.mmrm import mmrm
from ..models.model import Model
from . import trials
from .figures import EARLY_STOP, SHARE_OF_DF, Figure, reference, row_by_row, side_by_side

MMRM = "mmrm 0.3.18"
ROGER = "SAS, in Roger (2011)"
LOG_LIKELIHOOD = 5e-3
NLME = 1e-4
TWO_DECIMALS = 0.005 + 1e-9  # a mean may lie exactly half-way
THREE_DECIMALS = 1e-3

# By arm and pattern: the number of subjects, and the means at baseline and at each visit attended.
ROGERS_PATTERNS = {
    (1, "XXXX"): [37, 2.11, 2.14, 2.07, 2.01, 2.06],
    (1, "XXX."): [15, 2.31, 2.18, 1.95, 2.13],
    (1, "XX.."): [22, 1.96, 1.73, 1.84],
    (1, "X..."): [16, 1.84, 1.72],
    (2, "XXXX"): [71, 2.03, 2.22, 2.23, 2.24, 2.23],
    (2, "XXX."): [8, 1.93, 1.91, 2.01, 2.14],
    (2, "XX.."): [8, 2.28, 2.10, 2.29],
    (2, "X..."): [3, 2.24, 1.84],
}


def unstructured(path: Path) -> Iterator[Figure]:
    """The mixed model for repeated measures

    Every LS mean and contrast of the observed outcomes, and the REML log-likelihood, with an unstructured covariance.
    R's figures are from `gls` and emmeans, by the repository's `tools/validation_figures.R`.
    """
    trial = trials.diabetes(path) if path.stem == "diabetes" else trials.example_from(path)
    rows = reference("nlme")
    theirs = rows[rows.data == path.stem]
    first = theirs.iloc[0]
    result = mmrm(trial, first.model, weights="equal")
    assert isinstance(result, MixedModelResult)
    yield from row_by_row("MMRM", first.source, result, theirs, NLME)
    yield Figure("REML log-likelihood", first.source, result.loglik, first.loglik, NLME)


def mixture(path: Path) -> Iterator[Figure]:
    """A mixture of LS means

    Mixed by the reason for leaving, as in Ratitch and O'Kelly, with a Toeplitz covariance and the sandwich variance.
    The mixture was computed for this project from the fit of R's mmrm.
    """
    model = Model("base + arm*week", "toep", joint_baseline=True)
    by_reason: dict[Label, Labels] = {"Adverse event": "baseline", "Lack of efficacy": "baseline", "Other": [2, 4]}
    result = mmrm_mixture(trials.three_arm(path), model, by_reason, "empirical")
    names = ["estimate", "se", "se_fixed_weights"]
    for _, row in reference("three_arm_mmrm_mixture").iterrows():
        yield from side_by_side(row.arm, f"this project, from {MMRM}", result.contrast(row.arm), row, EARLY_STOP, names)


def covariance_structures(path: Path) -> Iterator[Figure]:
    """Ten covariance models

    The last visit's contrast, with Satterthwaite's degrees of freedom, Kenward and Roger's and the sandwich standard
    errors, and the log-likelihoods. The tolerance allows for mmrm's optimiser, which stops early.
    """
    trial = trials.fev(path)
    for _, row in reference("fev_mmrm").iterrows():
        model = Model("RACE + SEX + FEV1_BL + ARMCD*AVISIT", row.covariance, by_arm=bool(row.by_arm))
        what = f"{row.covariance} by arm" if row.by_arm else row.covariance
        reml = mmrm(trial, model)
        ml = mmrm(trial, model, reml=False)
        assert isinstance(reml, MixedModelResult) and isinstance(ml, MixedModelResult)
        yield from side_by_side(what, MMRM, reml.contrast(), row, EARLY_STOP)
        yield Figure(f"{what}: df", MMRM, reml.contrast().df, row.df_satterthwaite, SHARE_OF_DF * row.df_satterthwaite)
        yield Figure(f"{what}: REML log-likelihood", MMRM, reml.loglik, -row.neg2_reml / 2, LOG_LIKELIHOOD)
        yield Figure(f"{what}: ML log-likelihood", MMRM, ml.loglik, -row.neg2_ml / 2, LOG_LIKELIHOOD)
        for vcov, theirs in (("kenward-roger", row.se_kr_linear), ("empirical", row.se_empirical)):
            if pd.notna(theirs):
                yield Figure(
                    f"{what}: {vcov} se", MMRM, mmrm(trial, model, vcov=vcov).contrast().se, theirs, EARLY_STOP
                )


def patterns(path: Path) -> Iterator[Figure]:
    """Patterns of missing data

    Counts and visit means of the 180 subjects of Roger's (2011) slides, which round to two decimals.
    """
    table = trials.asthma(path).patterns().to_frame().set_index(["arm", "pattern"])
    for (arm, pattern), values in ROGERS_PATTERNS.items():
        for name, value in zip(["n", "base", 2, 4, 8, 12], values):
            yield Figure(f"arm {arm}, {pattern}: {name}", ROGER, table.loc[(arm, pattern), name], value, TWO_DECIMALS)


def completers_and_mixed_models(path: Path) -> Iterator[Figure]:
    """Completers, and Kenward and Roger's mixed model

    The last visit's contrast, beside Roger's (2011) slides, which round to three decimals.
    """
    trial = trials.asthma(path)
    mean = "base*time + treat*time"
    cases = [
        ("completers, joint variance", comparator(trial, "completers"), 0.247, 0.101, 105),
        ("completers, separate variances", comparator(trial, "completers", variances="separate"), 0.247, 0.101, 70.6),
        ("mixed model", mmrm(trial, mean, vcov="kenward-roger"), 0.283, 0.094, 131),
        ("mixed model by arm", mmrm(trial, Model(mean, by_arm=True), vcov="kenward-roger"), 0.346, 0.104, 72.8),
    ]
    for what, result, estimate, se, df in cases:
        ours = result.contrast()
        yield from side_by_side(what, ROGER, ours, {"estimate": estimate, "se": se}, THREE_DECIMALS)
        yield Figure(f"{what}: df", ROGER, ours.df, df, SHARE_OF_DF * df)
