"""A table of estimates, with the assumptions behind it."""

import dataclasses
import functools
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from ..core.aliases import FilePath, Label, Notes
from ..data.labels import position
from ..errors import SpecificationError, show_all
from ..files.atomic import writing
from ..files.header import check_header
from ..files.text import to_json, write_csv
from ..text.display import Printable, without_empty_columns
from ..text.notes import Note, separate
from ..version import __version__
from . import families, saved
from .multiplicity import check_order, procedure_named
from .ratios import as_ratios, ratio_name
from .terms import COMMON, Term

ResultT = TypeVar("ResultT", bound="Result")

# These are in the frame, but are not printed.
DETAIL = (
    "statistic",
    "within",
    "between",
    "mc_se",
    "mc_p",
    "interaction_statistic",
    "interaction_df1",
    "interaction_df2",
)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Printable):
    """What every analysis returns. Printing it shows the main columns and the notes.

    Args:
        title: What was analysed, and how.
        table: A row for each term, arm and visit.
        notes: The assumptions, method, data and versions, by heading.
        delta_values: The size of each delta in each imputation, if a `VaryingDelta` was applied.
        terms: What each value in the column `term` means.
        correlation: The correlations of the estimates, as rows by rows, and NaN where they are not known.
        descriptions: The notes that were given as a `Note`, with their prose for a report.
    """

    title: str
    table: pd.DataFrame
    notes: Notes
    delta_values: pd.DataFrame | None = None
    terms: Mapping[str, Term] = field(default_factory=dict, kw_only=True)
    correlation: np.ndarray | None = field(default=None, kw_only=True)
    descriptions: Mapping[str, Note] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        separate(self)

    def to_frame(self) -> pd.DataFrame:
        """Return the whole table.

        Returns:
            A copy, with the columns that printing leaves out.
        """
        return self.table.copy()

    def term(self, name: str) -> Term:
        """Return what one value in the column `term` means.

        Args:
            name: The value, such as "lsmean".

        Returns:
            Its description. A term that no analysis has described is taken as a contrast.
        """
        return self.terms.get(name) or COMMON.get(name) or Term(str(name))

    @property
    def contrast_terms(self) -> list[str]:
        """The terms that compare arms, with the main one first."""
        compared = [name for name in dict.fromkeys(self.table["term"]) if not self.term(name).per_arm]
        return sorted(compared, key=lambda name: not self.term(name).ratio)

    @property
    def tested_term(self) -> str:
        """The term whose p-value is the analysis's conclusion: its own test, such as the CMH test, if it has one.

        Otherwise it is the first comparison of arms. `ratios()` does not change it.
        """
        present = list(dict.fromkeys(self.table["term"]))
        compared = [name for name in present if not self.term(name).per_arm] or present
        return next((name for name in compared if self.term(name).is_test), compared[0])

    def contrasts(self, visit: Label = None, term: str | None = None, *, subgroup: Label = None) -> pd.DataFrame:
        """Return the rows of one term at one visit.

        Args:
            visit: The default is the last that was analysed.
            term: The default is the first that compares arms.
            subgroup: One subgroup, where the analysis had `by=`. The default is all.

        Returns:
            Those rows of the table.
        """
        if term is None:
            term = next(iter(self.contrast_terms), self.table["term"].iloc[0])
        elif self.term(ratio_name(str(term))).ratio:  # its name before ratios() serves too
            term = ratio_name(term)
        rows = _rows_with(_rows_with(self.table, "term", term), "visit", visit)
        if subgroup is None:
            return rows
        if "subgroup" not in rows.columns:
            raise SpecificationError("This result has no subgroups. Give the analysis by=.")
        return _rows_with(rows, "subgroup", subgroup)

    def conclusions(self, visit: Label = None) -> pd.DataFrame:
        """Return the main contrasts, with the p-values of the `tested_term`, as a summary shows them.

        Args:
            visit: The default is the last that was analysed.

        Returns:
            The rows of `contrasts`. Where their p-values are another term's, the column `test` names it.
        """
        rows = self.contrasts(visit)
        if rows["term"].iloc[0] == self.tested_term:
            return rows
        tests = self.contrasts(visit, self.tested_term)
        if list(tests.get("arm", [])) != list(rows.get("arm", [])):
            return rows
        of_test = tests.columns.intersection(["statistic", "p", "mc_p", "p_adjusted"])
        return rows.assign(**{name: tests[name].to_numpy() for name in of_test}, test=self.tested_term)

    def contrast(
        self, arm: Label = None, visit: Label = None, term: str | None = None, *, subgroup: Label = None
    ) -> pd.Series:
        """Return one row of the table.

        Args:
            arm: The arm that is compared with the reference. It can be left out if there is only one.
            visit: The default is the last that was analysed.
            term: The default is the first that compares arms.
            subgroup: The subgroup, where the analysis had `by=`.

        Returns:
            The row, with `estimate`, `se`, `p` and the other columns as attributes.
        """
        rows = self.contrasts(visit, term, subgroup=subgroup)
        if arm is not None:
            rows = _rows_with(rows, "arm", arm)
        if len(rows) > 1:
            advice = "Use to_frame()"
            for column in rows.columns.intersection(["subgroup", "arm"]):
                if rows[column].nunique() > 1:
                    advice = f"Choose with {column}=: {show_all(rows[column].unique())}"
            raise SpecificationError(f"There is more than one contrast. {advice}.")
        return rows.iloc[0]

    def ratios(self) -> "Result":
        """Show what is on a log scale as ratios: odds, rate and hazard ratios, and geometric means and their ratios.

        The terms in the outcome's units are exponentiated if the trial was read with `log=True`, or if no other term
        is a logarithm: the outcome is then taken to be a natural logarithm.

        Returns:
            A result with those rows exponentiated and renamed, as "odds ratio", "geometric mean" or "ratio".
        """
        terms = {name: self.term(name) for name in dict.fromkeys(self.table["term"])}
        shown = as_ratios(self.table, terms, self.notes)
        return dataclasses.replace(self, table=shown.table, terms=shown.terms, notes=shown.notes)

    def adjusted(self, method: str, order: Sequence[Label] | None = None) -> "Result":
        """Adjust the p-values for the comparison of several arms. Each term, visit and subgroup is its own family.

        Args:
            method: "holm", "hochberg", "bonferroni", "dunnett" or "fixed sequence".
            order: For a fixed sequence, the arms in the order that they are tested.

        Returns:
            A result with the column `p_adjusted`. Dunnett's also has `lower_adjusted` and `upper_adjusted`.
        """
        procedure = procedure_named(method)
        check_order(procedure, order)
        table = families.with_adjusted(self.table, self.term, procedure, order, self.correlation)
        comparisons = [self.term(name) for name in self.contrast_terms]
        words = families.describe(procedure, order, "the comparisons of arms at each visit", comparisons)
        return dataclasses.replace(self, table=table, notes={**self.notes, "Multiplicity": words})

    def write(self, path: FilePath, overwrite: bool = False) -> None:
        """Write the table to a .csv file, or the table and notes to a .json file, which `load` reads.

        Args:
            path: The file to write.
            overwrite: Whether to replace a file that exists.
        """
        with (
            writing(path, overwrite, saved.SUFFIXES) as temporary,
            temporary.open("w", encoding="utf-8", newline="") as file,
        ):
            if temporary.suffix == ".csv":
                write_csv(self.table, file)
            else:
                file.write(to_json({"format": saved.RESULT_FORMAT, "version": saved.VERSION, **content_of(self)}))

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        table = self.table.drop(columns=list(DETAIL), errors="ignore")
        if {"term", "p"} <= set(table.columns) and self.contrast_terms:
            # Nobody asks whether an arm's own mean or risk is zero. The frame keeps those tests.
            table["p"] = table["p"].where(table["term"].isin(self.contrast_terms))
        return self.title, without_empty_columns(table), self.notes


def extended(result: Result, kind: type[ResultT], **added: object) -> ResultT:
    """Make a result of a subclass, which has these fields as well."""
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}
    make: Callable[..., ResultT] = kind
    return make(**fields | added)


def _rows_with(rows: pd.DataFrame, column: str, label: Label) -> pd.DataFrame:
    """Return the rows with this label in a column, or with the column's last if the label is None."""
    if column not in rows.columns:
        return rows
    present = list(dict.fromkeys(rows[column]))
    chosen = present[-1] if label is None else present[position(column, label, present)]
    return rows[rows[column] == chosen]


def content_of(result: Result) -> saved.Content:
    return saved.content_of(
        title=result.title,
        table=result.table,
        notes=result.notes,
        terms=result.terms,
        delta_values=result.delta_values,
        correlation=result.correlation,
    )


def _result_in(content: saved.Content) -> Result:
    return Result(
        title=content["title"],
        table=saved.table_in(content),
        notes=content["notes"],
        delta_values=saved.delta_values_in(content),
        terms=saved.terms_in(content),
        correlation=saved.correlation_in(content),
    )


def read_results(path: Path) -> Result | dict[str, Result]:
    """Return the result in a JSON file, or a study's results by name."""
    content = json.loads(path.read_bytes())
    if "results" in content:
        check_header(content, saved.STUDY_FORMAT, saved.VERSION)
        return {name: _result_in(one) for name, one in content["results"].items()}
    check_header(content, saved.RESULT_FORMAT, saved.VERSION)
    return _result_in(content)


_version_of = functools.cache(version)


def versions() -> str:
    """List the libraries that gave the numbers. NumPyro is loaded only where a sampler or a prior needs it."""
    used = ["jax", *["numpyro"] * ("numpyro" in sys.modules), "numpy", "scipy", "pandas"]
    libraries = [f"{name} {_version_of(name)}" for name in used]
    return ", ".join([f"jaxpmm {__version__}", *libraries])
