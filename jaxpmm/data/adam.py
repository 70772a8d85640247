"""The outcomes of one parameter in a CDISC ADaM Basic Data Structure, with a note of every row left out."""

from typing import Any

import pandas as pd

from ..errors import DataError, SpecificationError, listing, show
from .columns import blank_to_missing, numeric, require_complete
from .labels import as_list, distinct, locate, position
from .read import Source, find_column, read_table

BEFORE = r"(?<!post-)(?<!post )(?<!post)baseline|screen|run-in"
UNPLANNED = (
    r"unsch|end ?point|end of|\beo[st]\b|\bearly\b|termination|discontinu|\blast\b|minimum|maximum|overall|post.?base"
)
Flag = str | bool | None


class Dataset:
    """The rows still taken as outcomes. ADaM's names are in capitals."""

    def __init__(self, data: Source) -> None:
        self.rows, self.notes = _capitals(data, "the BDS data set"), list[str]()

    def drop(self, rows: pd.Series, why: str, by: str | None = None) -> None:
        if rows.any():
            values = f" ({listing(distinct(self.rows.loc[rows, by].fillna('')), 6)})" if by else ""
            self.notes.append(f"left out {rows.sum():,} rows {why}{values}")
            self.rows = self.rows[~rows]

    def keep_parameter(self, param: Any) -> None:
        column = find_column(self.rows, "PARAMCD")
        codes = distinct(self.rows[column])
        if param is None and len(codes) != 1:
            raise SpecificationError(f"Choose the parameter with param=. PARAMCD holds {listing(codes, 30)}.")
        code = codes[0 if param is None else position("PARAMCD", param, codes)]
        self.notes.append(f"ADaM parameter {code}")
        self.drop(self.rows[column] != code, "of other parameters")

    def keep_planned(self, visits: Any) -> list[Any]:
        """Drop the baseline and what is not a planned visit after it, and give the visits in order."""
        rows = self.rows
        name, number = rows[find_column(rows, "AVISIT")], None
        if "AVISITN" in rows:
            number = pd.Series(numeric(rows["AVISITN"]), rows.index)
        text = name.astype(object).fillna("").astype(str).str.lower()
        before = _flagged(rows["ABLFL"]) if "ABLFL" in rows else text.isna()
        if visits is None:
            usual = None if number is None else number[before].mode()
            before |= text.str.contains(BEFORE)
            if number is not None and usual is not None:
                before |= number <= (usual.min() if len(usual) else 0)
        self.drop(before, "at or before baseline", "AVISIT")
        if visits is not None:
            known = distinct(name)
            order = [known[k] for k in locate("AVISIT", as_list(visits), known)]
            self.drop(~self.rows["AVISIT"].isin(order), "at other visits", "AVISIT")
            return order
        unplanned = text.str.contains(UNPLANNED)
        unclear = (
            ~before
            & ~text.str.contains("unsch")
            & ((unplanned & text.str.contains(r"\d")) | text.str.contains("follow"))
        )
        if unclear.any():
            raise DataError(
                f"Cannot tell whether {listing(distinct(name[unclear]))} is a planned visit of the analysis. List "
                f"those to use, in order, with visits=[...]. AVISIT holds {listing(distinct(name[~before]), 30)}."
            )
        self.drop(((text == "") | unplanned)[~before], "at no planned visit", "AVISIT")
        return []

    def visit_order(self) -> list[Any] | None:
        if "AVISITN" not in self.rows:
            return None
        require_complete(self.rows["AVISITN"])
        pairs = self.rows[["AVISIT"]].assign(AVISITN=numeric(self.rows["AVISITN"])).drop_duplicates()
        clash = pairs[pairs["AVISIT"].duplicated(keep=False) | pairs["AVISITN"].duplicated(keep=False)]
        if len(clash):
            raise DataError(
                f"AVISIT and AVISITN do not match one to one: {listing(map(tuple, clash.values))}. Give visits=."
            )
        return pairs.sort_values("AVISITN")["AVISIT"].tolist()


def _capitals(source: Source, what: str) -> pd.DataFrame:
    table = read_table(source)
    table = read_table(table.rename(columns=lambda name: str(name).upper()))
    table = table if table.index.is_unique else table.reset_index(drop=True)
    require_complete(table[find_column(table, "USUBJID", what)])
    return pd.DataFrame({name: blank_to_missing(column) for name, column in table.items()}).astype(
        {name: object for name in ("USUBJID", "AVISIT") if name in table}
    )


def _flagged(column: pd.Series) -> pd.Series:
    text = column.astype(object).fillna("N").astype(str).str.strip().str.upper()
    odd = ~text.isin(["Y", "N"])
    if odd.any():
        row = column.index[odd][0]
        raise DataError(f"The flag {column.name} holds {show(column[row])} in row {row}. A flag is Y, N or empty.")
    return text == "Y"


def _chosen(table: pd.DataFrame, given: Flag, usual: tuple[str, ...]) -> list[str]:
    """The column named, none for False, or the usual ones that are there."""
    if given is None:
        return [name for name in usual if name in table]
    return [] if given is False else [find_column(table, given)]


def _subjects(rows: pd.DataFrame, adsl: Source | None) -> pd.DataFrame:
    """A row for each subject, with ADSL's columns and those of the rows that never vary within a subject."""
    if "ABLFL" in rows and "AVAL" in rows:
        at_baseline = rows["AVAL"].where(_flagged(rows["ABLFL"]))
        rows = rows.assign(BASE=rows["BASE"].fillna(at_baseline) if "BASE" in rows else at_baseline)
    by_subject = rows.drop(columns=["AVAL", "CHG", "PCHG", "DTYPE"], errors="ignore").groupby("USUBJID")
    own = by_subject.first().loc[:, by_subject.nunique().max() <= 1]
    if adsl is None:
        return own
    table = _capitals(adsl, "ADSL").set_index("USUBJID")
    if table.index.has_duplicates:
        raise DataError(f"ADSL lists subject {listing(table.index[table.index.duplicated()])} twice. Keep one row.")
    if len(strangers := own.index.difference(table.index)):
        raise DataError(f"Subject {listing(strangers)} has outcomes but is not in ADSL. Use the files of one study.")
    if "TRTP" in own and "TRT01P" in table and "TRTP" not in table:
        own = own.reindex(table.index)
        own["TRTP"] = own["TRTP"].astype(object).fillna(table["TRT01P"].astype(object))
    return table.combine_first(own)


def extract(
    data: Source,
    adsl: Source | None,
    param: Any,
    outcome: str,
    arm: Any,
    population: Flag,
    analysis_flag: Flag,
    reason: Flag,
    visits: Any,
    keep_dtype: Any,
) -> tuple[pd.DataFrame, dict[str, Any], tuple[str, ...]]:
    """The long table, the arguments of `from_long` for it, and the notes."""
    bds = Dataset(data)
    everyone = bds.rows
    bds.keep_parameter(param)
    outcome, people = find_column(bds.rows, outcome), _subjects(bds.rows, adsl)
    if adsl is None and len(absent := set(everyone["USUBJID"]) - set(people.index)):
        bds.notes.append(f"left out {len(absent):,} subjects who have other parameters only; adsl= would add them")
    names = people.iloc[:0].join(bds.rows.iloc[:0][bds.rows.columns.difference(people.columns)])
    flags = _chosen(names, population, ("ITTFL", "FASFL"))
    for flag in set(flags) - set(people.columns):
        varies = bds.rows.groupby("USUBJID")[flag].nunique() > 1
        raise DataError(f"{flag} differs between the rows of subject {listing(varies.index[varies])}. Correct it.")
    if len(flags) == 2 and not _flagged(people[flags[0]]).equals(_flagged(people[flags[1]])):
        raise SpecificationError("ITTFL and FASFL differ. Choose with population='ITTFL' or 'FASFL'.")
    for flag in flags[:1]:
        member = _flagged(people[flag])
        bds.notes.append(f"population {flag}, which leaves out {(~member).sum():,} subjects")
        people, bds.rows = people[member], bds.rows[bds.rows["USUBJID"].isin(people.index[member])]
    if "DTYPE" in bds.rows:
        dtype = bds.rows["DTYPE"]
        bds.drop(dtype.notna() & ~dtype.isin(as_list(keep_dtype)), "already imputed or derived", "DTYPE")
    order = bds.keep_planned(visits)
    for flag in _chosen(bds.rows, analysis_flag, ("ANL01FL",)):
        bds.drop(~_flagged(bds.rows[flag]), f"without {flag}")
    if bds.rows.empty:
        raise DataError(f"No outcome is left: {'; '.join(bds.notes)}. Check the flags and visits=.")
    arms, reasons = _chosen(names, arm, ("TRTP", "TRT01P")), _chosen(names, reason, ("DCSREAS", "DCTREAS", "DCREASCD"))
    if not arms:
        raise DataError("There is no planned treatment, TRTP or TRT01P. Give adsl=, or name the column with arm=.")
    order = order or bds.visit_order() or []
    table = bds.rows.drop(columns=people.columns.difference(["AVISIT"]), errors="ignore")
    unseen = people.index.difference(table["USUBJID"])
    if len(unseen):
        bds.notes.append(f"kept {len(unseen):,} subjects who have no outcome")
        labels = [f"added for {subject}" for subject in unseen]
        table = pd.concat([table, pd.DataFrame({"USUBJID": unseen, "AVISIT": table["AVISIT"].iloc[0]}, labels)])
    table = table.join(people.drop(columns="AVISIT", errors="ignore"), on="USUBJID")
    bds.notes.append(f"arm from {arms[0]}" + (f", reasons from {reasons[0]}" if reasons else ""))
    roles = {"subject": "USUBJID", "visit": "AVISIT", "arm": arms[0], "outcome": outcome, "visits": order or None}
    roles |= {"baseline": "BASE" if "BASE" in table else None, "reason": reasons[0] if reasons else None}
    return table, roles | {"outcome_is": {"AVAL": "score", "CHG": "change"}.get(outcome)}, tuple(bds.notes)
