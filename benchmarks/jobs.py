"""The trials and jobs that are timed."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpmm as pmm

DATA = Path(__file__).parents[2] / "shared" / "data"
ROLES = {"subject": "PATIENT", "visit": "VISIT", "arm": "THERAPY", "outcome": "CHANGE", "baseline": "BASVAL"}
MODEL, ADJUST = "GENDER + BASVAL*VISIT + THERAPY*VISIT", "BASVAL + GENDER"


def antidepressant(copies: int = 1, binary: bool = False) -> Any:
    data = pd.read_csv(DATA / "antidepressant.csv")
    data = pd.concat(data.assign(PATIENT=data.PATIENT + 10_000 * k) for k in range(copies))
    if binary:
        data["CHANGE"] = (data.CHANGE <= -data.BASVAL / 2).astype(int)
    return pmm.Trial.from_long(data, reference="PLACEBO", **ROLES)  # type: ignore[arg-type]


def bcva() -> Any:
    return pmm.Trial.from_long(
        DATA / "bcva.csv",
        subject="USUBJID",
        visit="AVISIT",
        arm="ARMCD",
        outcome="BCVA_CHG",
        reference="CTL",
        baseline="BCVA_BL",
    )


def j2r(trial: Any, method: Any, seed: int = 0) -> Any:
    """Fit, impute, analyse every visit and pool."""
    formulas = (MODEL, ADJUST) if "GENDER" in trial.table else (None, None)
    return pmm.analyze(trial, "J2R", *formulas, method, seed=seed)


def wide(trial: Any) -> pd.DataFrame:
    """For peers.R."""
    table = pd.DataFrame({"arm": np.array(trial.arms)[trial.arm], "base": trial.baseline})
    if "GENDER" in trial.table:
        table["sex"] = trial.table.groupby("PATIENT").GENDER.first().loc[trial.subjects].to_numpy()
    return table.assign(**{f"y{j + 1}": y for j, y in enumerate(trial.y.T)})


def command(m: int) -> list[str]:
    """The arguments of the main job on the command line."""
    columns = [word for role, name in ROLES.items() for word in (f"--{role}", name)]
    options = ["--reference", "PLACEBO", "--strategy", "J2R", "--model", MODEL, "--adjust", ADJUST, "--m", str(m)]
    return ["analyze", str(DATA / "antidepressant.csv"), *columns, *options]
