"""The rows of a CDISC ADaM Basic Data Structure that count as outcomes, with a note of every row left out."""

import difflib
import re
from collections.abc import Sequence

import pandas as pd

from ...core.aliases import Label
from ...errors import DataError, SpecificationError, show, show_all, warn
from ..columns import blank_to_missing, numeric, require_complete
from ..labels import as_list, check_ordered, distinct, locate, loose, position
from ..layouts.subsets import notes_of
from ..read import Source, find_column, open_table, read_table
from ..readers.cells import tidy
from ..selection import ConditionNote, Where, find_name
from .copies import own_measurements

# What AVISIT says, in lower case, of a visit at or before baseline, and of one that was not planned.
BEFORE = r"(?<!post-)(?<!post )(?<!post)baseline|screen|run-in"
UNPLANNED = (
    r"unsch|end ?point|end of|\beo[st]\b|\bearly\b|termination|discontinu|\blast\b|minimum|maximum|overall|post.?base"
)
# Those that are a copy of the last value in some studies, and a planned visit in others.
FINAL = r"end ?point|end of|\beo[st]\b|termination|discontinu|\blast\b"
# The DTYPEs of rows that stand for what was observed at the visit, and not for a missing value.
SUMMARIES = r"AVERAGE|AVG|MEAN|MEDIAN|MINIMUM|MAXIMUM|.*LO[QD]"
PARAMETER_COLUMNS = re.compile(r"PARAM.*|PARCAT.*", re.IGNORECASE)
MOST_WITH_SEVERAL = 0.1  # a flag of each subject's worst value marks several visits only where they tie
RARE_CODE = 0.1  # of the parameter's rows: a similar PARAMCD with fewer is likely a typing error
SIMILAR_CODE = 0.6  # difflib's ratio
VALUES_IN_NOTE = 6
CHOICES_IN_ERROR = 30


def read_adam(source: Source, what: str) -> pd.DataFrame:
    """Return an ADaM data set, with its names in capitals, and without SAS's padding and its texts for missing."""
    table = read_table(source)
    attrs = table.attrs
    table = read_table(table.rename(columns=lambda name: str(name).upper()))  # refuses names that are now the same
    if not table.index.is_unique:
        table = table.reset_index(drop=True)
    require_complete(table[find_column(table, "USUBJID", what)])
    table = pd.DataFrame({name: _unpadded(column) for name, column in table.items()})
    table = table.astype({name: object for name in ("USUBJID", "AVISIT") if name in table})
    table.attrs = attrs
    return table


def _tidied(value: Label) -> Label:
    return tidy(value) if isinstance(value, str) else value


def _unpadded(column: pd.Series) -> pd.Series:
    """Return a DataFrame's texts as a file's are read: with no spaces around them, and "." as missing."""
    if column.dtype.kind == "O":
        texts = [value for value in column.unique().tolist() if isinstance(value, str)]
        changes = {text: tidy(text) for text in texts if tidy(text) != text}
        changes |= {text: "" for text in texts if tidy(text) == "."}
        if changes:
            column = column.map(lambda value: changes.get(value, value))
    return blank_to_missing(column)


def flagged(column: pd.Series) -> pd.Series:
    """Return where a flag is Y."""
    text = column.astype(object).fillna("N").astype(str).str.strip().str.upper()
    odd = ~text.isin(["Y", "N"])
    if odd.any():
        row = column.index[odd][0]
        raise DataError(f"The flag {column.name} holds {show(column[row])} in row {row}. A flag is Y, N or empty.")
    return text == "Y"


def check_one_unit(rows: pd.DataFrame) -> None:
    """Refuse values that AVALU gives in several units."""
    if "AVALU" in rows and "AVAL" in rows:
        units = distinct(rows.loc[rows["AVAL"].notna(), "AVALU"])
        if len({str(loose(unit)).removesuffix("s") for unit in units}) > 1:
            raise DataError(
                f"AVAL is in several units: AVALU holds {show_all(units)}. Convert the values to one, and spell it one "
                "way."
            )


def visit_text(rows: pd.DataFrame) -> pd.Series:
    """Return each row's AVISIT in lower case, or ""."""
    return rows[find_column(rows, "AVISIT")].astype(object).fillna("").astype(str).str.lower()


def before_treatment(rows: pd.DataFrame) -> pd.Series:
    """Return the rows at or before baseline, by their flag, their visit's name or its number."""
    at_baseline = _at_baseline(rows)
    before = at_baseline | visit_text(rows).str.contains(BEFORE)
    if "AVISITN" in rows:
        number = pd.Series(numeric(rows["AVISITN"]), rows.index)
        usual = number[at_baseline].mode()
        baseline_number = usual.min() if len(usual) else 0
        before |= number <= baseline_number
    return before


def evidently_planned(rows: pd.DataFrame) -> pd.Series:
    """Return the rows after baseline whose visit has a name, and not that of an unscheduled or derived one."""
    text = visit_text(rows)
    return ~before_treatment(rows) & (text != "") & ~text.str.contains(UNPLANNED)


def unclear_visits(rows: pd.DataFrame) -> pd.Series:
    """Return the rows of a visit that some analyses take as planned and others do not: "Week 12/EOT", or
    "Follow-up"."""
    text = visit_text(rows)
    also_numbered = text.str.contains(UNPLANNED) & text.str.contains(r"\d")
    return ~before_treatment(rows) & ~text.str.contains("unsch") & (also_numbered | text.str.contains("follow"))


def _at_baseline(rows: pd.DataFrame) -> pd.Series:
    return flagged(rows["ABLFL"]) if "ABLFL" in rows else pd.Series(False, rows.index)


def _is_summary(rows: pd.DataFrame) -> pd.Series:
    return rows["DTYPE"].astype(object).fillna("").astype(str).str.strip().str.fullmatch(SUMMARIES, case=False)


class Dataset:
    """The rows of one parameter that are still taken as outcomes, and the notes on the others."""

    def __init__(self, data: Source, param: Label | None, where: Where) -> None:
        """Read one PARAMCD, which need not be named if it is the only one, or the only one that `where` leaves."""
        source = open_table(data)
        subject = find_name(source.names, "USUBJID", "the BDS data set")
        column = find_name(source.names, "PARAMCD")
        counts = source.counts(column)
        codes = distinct(counts.index.to_series())
        on_parameter = {name: wanted for name, wanted in where.items() if PARAMETER_COLUMNS.fullmatch(str(name))}
        if param is None and on_parameter:
            codes = distinct(source.select(where=on_parameter, columns=[column])[column])
        if param is None and len(codes) != 1:
            raise SpecificationError(
                f"Choose the parameter with param=. PARAMCD holds {show_all(codes, CHOICES_IN_ERROR)}."
            )
        self.code = codes[0] if param is None else codes[position("PARAMCD", param, codes)]

        rows = source.select(where={str(column): self.code})
        read = [note for note in notes_of(rows) if not (isinstance(note, ConditionNote) and note.column == column)]
        self.rows = read_adam(rows[rows[column] == self.code], "the BDS data set")
        everyone = set(map(_tidied, source.counts(subject).index))
        self.subjects_of_other_parameters = everyone - set(self.rows["USUBJID"])
        self._warn_of_mistyped_codes(counts, unnamed=len(source.index) - counts.sum())
        self.notes = [f"ADaM parameter {self.code}", *read]
        if others := counts.sum() - len(self.rows):
            self.notes.append(f"left out {others:,} rows of other parameters")

    def _warn_of_mistyped_codes(self, counts: pd.Series, unnamed: int) -> None:
        """Warn of rows that are left out as another parameter's, but are likely to be this one's."""
        code = str(self.code).casefold()
        for other, count in counts.items():
            is_similar = difflib.SequenceMatcher(None, code, str(other).casefold()).ratio() >= SIMILAR_CODE
            is_slip = loose(other) == loose(self.code) or (is_similar and count <= RARE_CODE * len(self.rows))
            if other != self.code and count and is_slip:
                warn(
                    f"PARAMCD is {show(other)} in {count:,} rows, which are left out as another parameter than "
                    f"{show(self.code)}. If they are the same, spell them one way. If not, remove those rows."
                )
        if blank := unnamed + sum(count for other, count in counts.items() if not str(other).strip()):
            warn(f"PARAMCD is empty in {blank:,} rows, which are left out. Fill it in, or remove those rows.")

    def drop(self, rows: pd.Series, why: str, by: str | None = None) -> None:
        """Leave out the rows of a mask. The note lists their values in the column `by`."""
        if not rows.any():
            return
        note = f"left out {rows.sum():,} rows {why}"
        if by:
            values = distinct(self.rows.loc[rows, by].fillna(""))
            note += f" ({show_all(values, VALUES_IN_NOTE)})"
        self.notes.append(note)
        self.rows = self.rows[~rows]

    def keep_observed(self, keep_dtype: Sequence[str]) -> None:
        """Drop the rows with a derivation type, such as LOCF, other than these."""
        if "DTYPE" not in self.rows:
            return
        dtype = self.rows["DTYPE"].astype(object)
        wanted = [loose(name) for name in as_list(keep_dtype)]
        present = distinct(dtype)
        if present and (absent := [name for name in as_list(keep_dtype) if loose(name) not in map(loose, present)]):
            warn(
                f"keep_dtype= names {show_all(absent)}, which no row of {self.code} has. DTYPE holds "
                f"{show_all(present)}. Check the spelling."
            )
        kept = dtype.notna() & dtype.map(loose).isin(wanted)
        if wanted:
            self.notes.append(f"took as observed {kept.sum():,} rows whose DTYPE is {show_all(as_list(keep_dtype))}")
        summaries = _is_summary(self.rows) & ~kept & evidently_planned(self.rows)
        if summaries.any():
            kinds = distinct(dtype[summaries])
            warn(
                f"Left out {summaries.sum():,} rows at planned visits whose DTYPE is {show_all(kinds)}. Such rows "
                f"usually stand for what was observed. To analyse them, give keep_dtype=[{show_all(kinds)}]; to leave "
                "them out unwarned, give where={'DTYPE': ''}."
            )
        self.drop(dtype.notna() & ~kept, "already imputed or derived", by="DTYPE")

    def keep_planned(self, visits: Sequence[Label] | None, outcome: Label) -> list[Label] | None:
        """Drop the baseline and what is not a planned visit after it. Give `visits` as the data spell them."""
        known = distinct(self.rows[find_column(self.rows, "AVISIT")])
        if visits is None:
            self._keep_evidently_planned(outcome)
            return None
        check_ordered("visits", visits)
        self.drop(_at_baseline(self.rows), "at or before baseline", by="AVISIT")
        order = [known[k] for k in locate("AVISIT", as_list(visits), known)]
        self.drop(~self.rows["AVISIT"].isin(order), "at other visits", by="AVISIT")
        return order

    def _keep_evidently_planned(self, outcome: Label) -> None:
        """Judge the visits by their names and numbers, and refuse to guess where a name could mean either."""
        name = self.rows["AVISIT"]
        before = before_treatment(self.rows)
        planned = evidently_planned(self.rows)
        unclear = unclear_visits(self.rows)
        if unclear.any():
            raise DataError(
                f"Cannot tell whether {show_all(distinct(name[unclear]))} is a planned visit of the analysis. List "
                "those to use, in order, with visits=[...]. "
                f"AVISIT holds {show_all(distinct(name[~before]), CHOICES_IN_ERROR)}."
            )
        self._warn_of_final_visits(planned, before, "AVAL" if "AVAL" in self.rows else outcome)
        self.drop(before, "at or before baseline", by="AVISIT")
        self.drop(~planned[~before], "at no planned visit", by="AVISIT")

    def _warn_of_final_visits(self, planned: pd.Series, before: pd.Series, value: Label) -> None:
        """Warn if a visit such as "End of Treatment" is a measurement of its own, and not a copy of another."""
        if not planned.any():
            return
        text = visit_text(self.rows)
        unscheduled = self.rows[(text == "") | text.str.contains("unsch")]
        for name, final in self.rows[text.str.contains(FINAL) & ~before].groupby("AVISIT"):
            if own := own_measurements(final, self.rows[planned], unscheduled, value):
                warn(
                    f"Left out {show(name)} as no planned visit, though {own:,} subjects have a value there that is "
                    "not a copy of another. List the visits to use with visits=[...]."
                )

    def marks_one_visit(self, flag: Label) -> bool:
        """Say whether a flag marks one visit of each subject, such as their worst, and not one row at each visit."""
        rows = self.rows[evidently_planned(self.rows)]
        if "DTYPE" in rows:
            rows = rows[rows["DTYPE"].isna() | _is_summary(rows)]
        by_visit = flagged(rows[flag]).groupby([rows["USUBJID"], rows["AVISIT"]]).any()
        by_subject = by_visit.groupby(level="USUBJID").agg(["size", "sum"])
        marked = by_subject.loc[by_subject["size"] > 1, "sum"]
        if marked.empty or (marked > 1).mean() > MOST_WITH_SEVERAL:
            return False
        # A flag of the rows on treatment, say, keeps the first visit where it keeps any.
        visits_marked = by_visit[by_visit].index.get_level_values("AVISIT").nunique()
        return bool(visits_marked != 1 or (marked == 1).all())

    def pass_over(self, flag: Label) -> None:
        """Say that the usual analysis flag is not used."""
        reason = "marks at most one visit of nearly every subject, and not one row at each visit"
        self.notes.append(f"did not use {flag}, which {reason}")
        warn(
            f"{flag} {reason}, so it is not used. Confirm that with analysis_flag=False, or use it with "
            f"analysis_flag={show(flag)}."
        )

    def keep_flagged(self, flag: Label, outcome: Label) -> None:
        """Drop the rows without a flag. Choosing among a visit's rows is its job; making a visit missing may not be."""
        is_flagged = flagged(self.rows[flag])
        visit_is_kept = is_flagged.groupby([self.rows["USUBJID"], self.rows["AVISIT"]]).transform("any")
        lost = self.rows[~visit_is_kept & self.rows[outcome].notna()].drop_duplicates(["USUBJID", "AVISIT"])
        self.drop(~is_flagged, f"without {flag}")
        if len(lost):
            self.notes.append(f"{flag} makes {len(lost):,} observed outcomes missing")
            warn(
                f"{flag} removes a subject's only row at a visit, or all of them, {len(lost):,} times (subject "
                f"{show_all(distinct(lost['USUBJID']))}), and those outcomes become missing. To keep them give "
                f"analysis_flag=False. To remove them unwarned, add where={{{show(flag)}: 'Y'}}."
            )

    def require_outcomes(self, outcome: Label) -> None:
        """Refuse a parameter with nothing left to analyse, and count the values that the outcome lacks."""
        if self.rows.empty:
            raise DataError(
                f"No outcome is left at a planned visit after baseline: {'; '.join(self.notes)}. Check the flags and "
                "visits=, or choose a parameter that was measured after baseline."
            )
        if "AVAL" not in self.rows:
            return
        check_one_unit(self.rows)
        only_value = self.rows[outcome].isna() & self.rows["AVAL"].notna()
        if only_value.any() and self.rows[outcome].isna().all():
            raise DataError(f"{outcome} is empty for the parameter {self.code}. Give outcome='AVAL' for the value.")
        if only_value.any():
            self.notes.append(f"{only_value.sum():,} rows have an AVAL but no {outcome}, and count as missing")

    def visit_order(self) -> list[Label] | None:
        """Return the visits in the order of AVISITN, if the data set has it."""
        if "AVISITN" not in self.rows:
            return None
        require_complete(self.rows["AVISITN"])
        pairs = self.rows[["AVISIT"]].assign(AVISITN=numeric(self.rows["AVISITN"])).drop_duplicates()
        clash = pairs[pairs["AVISIT"].duplicated(keep=False) | pairs["AVISITN"].duplicated(keep=False)]
        if len(clash):
            raise DataError(
                f"AVISIT and AVISITN do not match one to one: {show_all(map(tuple, clash.values))}. Give visits=."
            )
        return pairs.sort_values("AVISITN")["AVISIT"].tolist()
