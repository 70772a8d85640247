"""The trials of the comparisons: where each comes from, how to know it, and how it is read."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..data import example
from ..data.read import read_table
from ..data.trial import Trial
from ..errors import DataError, show_all

SHIPPED = Path(__file__).with_name("data")
DIGITS = 6  # significant digits of a fingerprint: programs differ in how many they write
FINGERPRINT_LENGTH = 16

# The project's own simulations, which are installed with the package.
SIMULATED = {
    "example": example.PATH,
    "three_arm": SHIPPED / "three_arm.csv",
    "diabetes": SHIPPED / "diabetes.csv",
    "exacerbations": SHIPPED / "exacerbations.csv",
    "progression": SHIPPED / "progression.csv",
}


class PublicFile(NamedTuple):
    """A file that the user supplies, the columns that are used, and the fingerprint of their values."""

    name: str
    columns: str
    fingerprint: str

    def check(self, folder: Path) -> None:
        """Refuse a file that does not hold the data from which the outside figures came."""
        table = read_table(folder / self.name)
        columns = self.columns.split()
        absent = [column for column in columns if column not in table.columns]
        if absent:
            raise DataError(
                f"{self.name} lacks the columns {show_all(absent)}. The manual's Validation page lists them."
            )
        if fingerprint(table[columns]) != self.fingerprint:
            raise DataError(
                f"{self.name} differs from the data of the outside figures, in its rows or in the values of "
                f"{show_all(columns, len(columns))}. The manual's Validation page says how to make the file."
            )


class PublicTrial(NamedTuple):
    """A trial that is not ours to ship. Its outcomes are in the first file."""

    origin: str
    files: tuple[PublicFile, ...]


def _one_file(origin: str, name: str, columns: str, fingerprint: str) -> PublicTrial:
    return PublicTrial(origin, (PublicFile(name, columns, fingerprint),))


PUBLIC: Mapping[str, PublicTrial] = {
    "antidepressant": _one_file(
        origin="The DIA Scientific Working Group's, after Goldstein et al. (2004), in R's rbmi",
        name="antidepressant.csv",
        columns="PATIENT VISIT THERAPY GENDER BASVAL HAMDTL17 CHANGE",
        fingerprint="bbca179ecf875a85",
    ),
    "asthma": _one_file(
        origin="The budesonide trial, in R's RefBasedMI",
        name="asthma.csv",
        columns="id time treat base fev",
        fingerprint="55c662fc427c8ad0",
    ),
    "fev": _one_file(
        origin="Artificial data, in R's mmrm",
        name="fev.csv",
        columns="USUBJID AVISIT ARMCD RACE SEX FEV1_BL FEV1",
        fingerprint="d48b30ee29fdf647",
    ),
    "bladder": _one_file(
        origin="Andrews and Herzberg (1985), from R's survival",
        name="bladder.csv",
        columns="subject arm number size events followup planned",
        fingerprint="426b58c001c77085",
    ),
    "rhdnase": _one_file(
        origin="Therneau and Hamilton (1997), from R's survival",
        name="rhdnase.csv",
        columns="subject arm fev events followup planned",
        fingerprint="8fee6e37686f7ee7",
    ),
    "actg175": _one_file(
        origin="Hammer et al. (1996), from R's speff2trial",
        name="actg175.csv",
        columns="subject arm age symptom time event planned reason",
        fingerprint="94cb4433de260acd",
    ),
    "pbc": _one_file(
        origin="Therneau and Grambsch (2000), from R's survival",
        name="pbc.csv",
        columns="subject arm age logbili sex time event planned reason",
        fingerprint="f52a3aeb14c8c733",
    ),
    "pilot_adas": PublicTrial(
        origin="ADAS-Cog in CDISC's SDTM and ADaM pilot project",
        files=(
            PublicFile(
                name="cdisc_pilot/adqsadas.xpt",
                columns="USUBJID PARAMCD AVISIT AVISITN TRTP SITEGR1 EFFFL ANL01FL DTYPE BASE AVAL CHG",
                fingerprint="2aa9295b058662d3",
            ),
            PublicFile("cdisc_pilot/adsl.xpt", "USUBJID TRT01P SITEGR1 EFFFL", fingerprint="1d49bb8ebd3f111b"),
        ),
    ),
    "pilot_cibic": _one_file(
        origin="CIBIC+ in CDISC's SDTM and ADaM pilot project",
        name="cdisc_pilot/adqscibc.xpt",
        columns="USUBJID AVISITN TRTP SEX AGEGR1 EFFFL ITTFL ANL01FL",
        fingerprint="8c1da93498dc6196",
    ),
}


def fingerprint(table: pd.DataFrame) -> str:
    """Return the start of a SHA-256 hash of the values, which quotation marks, line ends and the rows' order do not
    change."""
    rows = sorted("\t".join(map(_as_text, row)) for row in table.itertuples(index=False))
    return hashlib.sha256("\n".join(rows).encode()).hexdigest()[:FINGERPRINT_LENGTH]


def _as_text(value: object) -> str:
    if pd.isna(value):
        return ""
    try:
        return f"{float(str(value)) + 0.0:.{DIGITS}g}"  # adding 0.0 drops the sign of a zero
    except ValueError:
        return str(value)


def antidepressant(path: Path, outcome: str = "CHANGE") -> Trial:
    return Trial.from_long(
        path, subject="PATIENT", visit="VISIT", arm="THERAPY", outcome=outcome, reference="PLACEBO", baseline="BASVAL"
    )


def asthma(path: Path) -> Trial:
    """Return the 180 subjects of Roger's (2011) slides."""
    data = pd.read_csv(path).query("id not in [5051, 5115, 5333]")
    return Trial.from_long(
        data, subject="id", visit="time", arm="treat", outcome="fev", reference=1, baseline="base", outcome_is="score"
    )


def fev(path: Path) -> Trial:
    return Trial.from_long(
        path, subject="USUBJID", visit="AVISIT", arm="ARMCD", outcome="FEV1", reference="PBO", baseline="FEV1_BL"
    )


def three_arm(path: Path) -> Trial:
    return Trial.from_long(
        path,
        subject="id",
        visit="week",
        arm="arm",
        outcome="score",
        reference="Placebo",
        baseline="base",
        reason="reason",
        events=path.with_name("three_arm_events.csv"),
        outcome_is="score",
    )


def diabetes(path: Path) -> Trial:
    return Trial.from_long(
        path,
        subject="id",
        visit="week",
        arm="arm",
        outcome="change",
        reference="Placebo",
        baseline="base",
        outcome_is="change",
    )


def example_from(data: Path | pd.DataFrame) -> Trial:
    return Trial.from_long(
        data,
        subject="subject",
        visit="week",
        arm="arm",
        outcome="change",
        reference="Placebo",
        baseline="baseline",
        outcome_is="change",
    )
