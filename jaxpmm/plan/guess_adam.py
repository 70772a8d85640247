"""The [data] section of a starting plan for an ADaM BDS data set."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from ..core.aliases import Label
from ..data.adam.bds import Dataset, evidently_planned, flagged, read_adam, unclear_visits, visit_text
from ..data.adam.outcomes import ANALYSIS_FLAGS, ARM_COLUMNS
from ..data.adam.population import NO_ARM, subjects_of
from ..data.columns import numeric
from ..data.labels import distinct, numbers_in
from ..data.read import find_column, matching_columns
from ..data.readers.table import Table
from ..data.selection import Where, matching_cells
from ..errors import DataError, show_all
from .guess import Guess, first_like, one_of

ADAM_COLUMNS = {"USUBJID", "PARAMCD", "AVISIT", "AVAL"}
ADTTE_COLUMNS = {"USUBJID", "PARAMCD", "AVAL", "CNSR"}
TABLE_SUFFIXES = (".xpt", ".sas7bdat", ".parquet", ".csv", ".tsv", ".xlsx", ".json", ".ndjson", ".dta", ".sav")
# The flags to suggest where there is no ITTFL or FASFL, from the nearest to all who were randomised.
POPULATIONS = ["ITTFL", "FASFL", "RANDFL", "M?ITT.*FL", "M?FAS.*FL", "EFFFL", "SAFFL"]


def is_adam(names: Iterable[Label]) -> bool:
    capitals = {str(name).upper() for name in names}
    return capitals >= ADAM_COLUMNS or capitals >= ADTTE_COLUMNS


def adsl_beside(file: Path) -> Path | None:
    """Return the table NAME_adsl or adsl in the same folder, in the same format if there is a choice."""
    stems = [f"{file.stem}_adsl".casefold(), "adsl"]
    try:
        tables = [path for path in file.parent.iterdir() if path.suffix.casefold() in TABLE_SUFFIXES]
    except OSError:
        return None
    beside = [path for path in tables if path.stem.casefold() in stems]
    beside.sort(key=lambda path: (stems.index(path.stem.casefold()), path.suffix != file.suffix, path.name))
    return beside[0] if beside else None


def guess_adam(
    source: Table, adsl: pd.DataFrame | None, param: Label | None, reference: Label | None, where: Where
) -> Guess:
    """Guess the roles in an ADaM data set.

    Without a parameter, the guess is made for the first and holds only what is likely to suit the others.
    """
    codes = distinct(source.counts("PARAMCD").index.to_series())
    if not codes:
        raise DataError("The data have no rows with a PARAMCD.")
    is_chosen = param is not None or len(codes) == 1
    code = codes[0] if param is None else param
    bds = Dataset(source.select(where={"PARAMCD": code}), code, {})
    subject_table = None if adsl is None else read_adam(adsl, "ADSL")

    guess = Guess()
    guess.set("layout", "adtte" if "CNSR" in bds.rows else "adam")
    guess.set("param", bds.code if is_chosen else "", one_of(codes) if len(codes) > 1 else "")
    for name, wanted in where.items():
        if matching_columns(bds.rows, name):
            bds.rows = bds.rows[matching_cells(bds.rows[find_column(bds.rows, name)], wanted)]
    all_rows = bds.rows
    if "CNSR" in all_rows:
        rows = guess.set_where(all_rows.drop(columns=["AVAL", "CNSR"]), "USUBJID", "PARAMCD", where)
        subjects = _set_population(guess, subjects_of(rows, subject_table, "AVAL"))
        _set_arms(guess, subjects, all_rows, reference)
        return guess
    rows = _outcome_rows(guess, bds)
    guess.set("outcome", "CHG" if "CHG" in rows and rows["CHG"].notna().any() else "AVAL")
    rows = guess.set_where(rows.drop(columns=["AVAL", "CHG"], errors="ignore"), "USUBJID", "AVISIT", where)
    _set_visits(guess, all_rows, rows)

    subjects = subjects_of(_meeting(all_rows, guess.keys.get("where"), where), subject_table, "AVAL")
    subjects = _set_population(guess, subjects)
    if "BASE" in subjects:
        guess.set_missing_baseline(subjects["BASE"])
    if not is_chosen and "BASE" in subjects:
        guess.set("drop_missing_baseline", True, "leaves out any subjects who have none")
    _set_arms(guess, subjects, all_rows, reference)
    return guess


def _set_arms(guess: Guess, subjects: pd.DataFrame, all_rows: pd.DataFrame, reference: Label | None) -> None:
    arm = first_like(ARM_COLUMNS, list(subjects.columns))
    if arm:
        arms = subjects[arm].dropna()
        guess.set_reference(arms[~arms.astype(str).str.fullmatch(NO_ARM, case=False)], reference)
    else:
        arm = first_like(["TRTP", "TRT.*", "ARM.*"], list(all_rows.columns))
        guess.set("arm", arm, "the arm as randomised")
        guess.set_reference(all_rows[arm] if arm else None, reference)


def _outcome_rows(guess: Guess, bds: Dataset) -> pd.DataFrame:
    """Return the observed rows at the visits that may be planned, with the analysis flag where it serves."""
    rows = bds.rows
    is_follow_up = visit_text(rows).str.contains("follow")
    rows = rows[(evidently_planned(rows) | unclear_visits(rows)) & ~is_follow_up]
    if "DTYPE" in rows:
        rows = rows[rows["DTYPE"].isna()]
    for flag in ANALYSIS_FLAGS:
        if flag in rows and bds.marks_one_visit(flag):
            guess.set("analysis_flag", False, f"{flag} marks one visit of each subject, such as their worst")
        elif flag in rows:
            rows = rows[flagged(rows[flag])]
    return rows


def _set_visits(guess: Guess, all_rows: pd.DataFrame, rows: pd.DataFrame) -> None:
    """List the visits where `from_adam` would not choose or order them unasked."""
    unclear = distinct(all_rows.loc[unclear_visits(all_rows), "AVISIT"])
    if "AVISITN" in rows:
        rows = rows.iloc[numeric(rows["AVISITN"]).argsort(kind="stable")]
    visits = rows["AVISIT"].drop_duplicates().tolist()
    numbers = numbers_in(visits)
    if "AVISITN" not in rows and numbers is not None:
        visits = [visits[j] for j in numbers.argsort()]
    if unclear:
        guess.set("visits", visits, f"decide whether {show_all(unclear)} belongs here")
    elif "AVISITN" not in rows and numbers is None and len(visits) > 1:
        guess.set("visits", visits, "in the order of the file; check that it is the order in time")


def _meeting(rows: pd.DataFrame, conditions: object, applied: Where) -> pd.DataFrame:
    """Return the rows that meet the conditions that were guessed.

    A subject who has none keeps a row with no baseline.
    """
    if not isinstance(conditions, Mapping):
        return rows
    keep = pd.Series(True, rows.index)
    for name, wanted in conditions.items():
        if name not in applied:
            keep &= matching_cells(rows[name], wanted)
    lost = rows[~rows["USUBJID"].isin(rows.loc[keep, "USUBJID"])]
    return pd.concat([rows[keep], lost.drop(columns=["AVAL", "BASE"], errors="ignore")])


def _set_population(guess: Guess, subjects: pd.DataFrame) -> pd.DataFrame:
    flag = first_like(POPULATIONS, list(subjects.columns))
    if not flag:
        return subjects
    flags = [name for name in subjects.columns if first_like([*POPULATIONS, "PPROTFL"], [name])]
    guess.set("population", flag, one_of(flags) if len(flags) > 1 else "")
    return subjects[flagged(subjects[flag])]
