"""The subjects of an ADaM analysis: their columns, and who is in the population."""

import re

import pandas as pd

from ...core.aliases import Label
from ...errors import DataError, SpecificationError, show_all, warn
from ..labels import distinct, loose
from .bds import flagged

# Flags that can define a population, but that are too often not the primary one to be taken unasked.
OTHER_FLAGS = re.compile(r"RANDFL|M?ITT.*FL|M?FAS.*FL|EFFFL|SAFFL")
# What CDISC's guides put in place of an arm.
NO_ARM = r"screen(ing)?[ _-]?fail.*|scrnfail|not[ _-]?(assigned|randomi[sz]ed)|notassgn|unassigned"
BY_VISIT = ["AVAL", "CHG", "PCHG", "DTYPE"]  # never a subject's own, even with one row each


def subjects_of(rows: pd.DataFrame, adsl: pd.DataFrame | None, outcome: Label) -> pd.DataFrame:
    """Return a row for each subject, with ADSL's columns and those of the rows that never vary within a subject."""
    if "ABLFL" in rows and "AVAL" in rows:
        baseline = rows["AVAL"].where(flagged(rows["ABLFL"]))
        if "BASE" in rows:
            baseline = rows["BASE"].fillna(baseline)
        rows = rows.assign(BASE=baseline)
    by_subject = rows.drop(columns=[*BY_VISIT, outcome], errors="ignore").groupby("USUBJID")
    constant = by_subject.nunique().max() <= 1
    from_rows = by_subject.first().loc[:, constant]
    if adsl is None:
        return from_rows

    table = adsl.set_index("USUBJID").drop(columns=outcome, errors="ignore")
    if table.index.has_duplicates:
        raise DataError(f"ADSL lists subject {show_all(table.index[table.index.duplicated()])} twice. Keep one row.")
    strangers = from_rows.index.difference(table.index)
    if len(strangers):
        raise DataError(f"Subject {show_all(strangers)} has outcomes but is not in ADSL. Use the files of one study.")
    if "TRTP" in from_rows and "TRT01P" in table and "TRTP" not in table:  # a subject with no rows has no TRTP
        from_rows = from_rows.reindex(table.index)
        from_rows["TRTP"] = from_rows["TRTP"].astype(object).fillna(table["TRT01P"].astype(object))
    return table.combine_first(from_rows)


def warn_if_arms_differ(subjects: pd.DataFrame) -> None:
    """Warn if TRTP, which is taken by default, groups the subjects otherwise than TRT01P does."""
    if "TRTP" not in subjects or "TRT01P" not in subjects:
        return
    pairs = subjects[["TRTP", "TRT01P"]].dropna().astype(object).map(loose)
    kinds = pairs.drop_duplicates()
    if kinds["TRTP"].is_unique and kinds["TRT01P"].is_unique:
        return
    differing = pairs.index[pairs["TRTP"] != pairs["TRT01P"]]
    warn(f"TRTP, which is taken as the arm, differs from TRT01P for subject {show_all(differing)}. Choose with arm=.")


def members(subjects: pd.DataFrame, rows: pd.DataFrame, flags: list[Label]) -> pd.Series:
    """Return who has the population's flag. Where there are two, they must agree."""
    for flag in flags:
        if flag not in subjects.columns:
            varies = rows.groupby("USUBJID")[flag].nunique() > 1
            raise DataError(f"{flag} differs between the rows of subject {show_all(varies.index[varies])}. Correct it.")
    member = flagged(subjects[flags[0]])
    if len(flags) > 1 and not member.equals(flagged(subjects[flags[1]])):
        raise SpecificationError("ITTFL and FASFL differ. Choose with population='ITTFL' or 'FASFL'.")
    unknown = subjects[flags[0]].isna()
    if unknown.any() and (subjects[flags[0]].notna() & ~member).any():
        warn(
            f"{flags[0]} is Y or N for other subjects, but empty for {show_all(subjects.index[unknown])}, who are left "
            "out. Fill it in."
        )
    return member


def randomised(subjects: pd.DataFrame, rows: pd.DataFrame, arm: Label) -> pd.Series:
    """Return who was given an arm, for data with no flag of the population. It warns wherever a flag would matter."""
    member = pd.Series(True, subjects.index)
    flags = [name for name in subjects.columns if OTHER_FLAGS.fullmatch(str(name))]
    advice = f"Name the population's flag with population= (the data have {show_all(flags) or 'no usual one'})."
    if arm in subjects:
        text = subjects[arm].astype(object).fillna("").astype(str).str.strip()
        has_rows = subjects.index.isin(rows["USUBJID"])
        member = ~(text.str.fullmatch(NO_ARM, case=False) | ((text == "") & ~has_rows))
        if not member.all():
            warn(
                f"Left out {(~member).sum():,} subjects whose {arm} is {show_all(distinct(text[~member]))}, which is "
                f"no arm. There is no ITTFL or FASFL. {advice}"
            )
    for flag in flags:
        outside = member & ~subjects[flag].astype(object).map(loose).eq("y")
        if outside.any():
            warn(
                f"There is no ITTFL or FASFL, so {outside.sum():,} subjects are kept whom {flag} would leave out. "
                f"{advice} population=False keeps everyone."
            )
            break
    return member
