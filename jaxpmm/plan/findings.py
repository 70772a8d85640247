"""What a plan gives, which the report reads."""

from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from ..core.aliases import Notes
from ..errors import show_all
from ..imputation.imputations import Imputations
from ..results.families import labels_of
from ..results.result import Result
from ..sensitivity.compare import side_by_side
from ..text.display import Printable, p_value, without_empty_columns
from .read import Plan
from .tipping import Tipping


def _adjusted(result: Result) -> str:
    tests = [f"{row.endpoint}, {row.arm}: {p_value(row.p_adjusted)}" for row in result.table.itertuples()]
    return f"{result.notes['Multiplicity']}. {'; '.join(tests)}."


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Printable):
    plan: Plan
    results: dict[str, Result] = field(default_factory=dict)
    imputations: dict[str, Imputations] = field(default_factory=dict)
    tipping: dict[str, Tipping] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    multiplicity: dict[str, Result] = field(default_factory=dict)

    unfinished: dict[str, str] = field(default_factory=dict)

    @property
    def partial(self) -> str:
        """The sentence that marks every file of a plan that did not finish, or else an empty text."""
        if not self.unfinished:
            return ""
        names = show_all(self.unfinished, most=len(self.unfinished))
        return f"PARTIAL RESULTS: the plan did not finish, and {names} gave no result."

    @property
    def title(self) -> str:
        """The plan's title, marked if the results are partial."""
        return f"PARTIAL: {self.plan.title}" if self.unfinished else self.plan.title

    def finished(self) -> Self:
        """Leave the sections that did not finish out of the plan.

        Returns:
            The same results, with a plan that has one for every section.
        """
        return replace(self, plan=self.plan.without(self.unfinished))

    def to_frame(self) -> pd.DataFrame:
        """Return every row of every result.

        Returns:
            One table, with the name of each row's analysis in the column `analysis`. If the plan did not finish, the
            column `partial` says so.
        """
        results = self.results | self.multiplicity
        if not results:
            return pd.DataFrame({"analysis": [None], "partial": [self.partial]})
        table = pd.concat([result.table.assign(analysis=name) for name, result in results.items()])
        labels = [name for result in results.values() for name in labels_of(result.table)]
        if self.partial:
            table["partial"] = self.partial
        return table[list(dict.fromkeys(["analysis", *labels, *table.columns]))].reset_index(drop=True)

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        notes = {name: " ".join(tipping.messages) for name, tipping in self.tipping.items()}
        notes |= {name: _adjusted(result) for name, result in self.multiplicity.items()}
        if "Data" in notes:  # a section's name, which must not give way to the note on the data
            notes["Data (tipping)"] = notes.pop("Data")
        if self.partial:
            notes["Not finished"] = " ".join(self.unfinished.values())
        if not self.results:
            return self.title, pd.DataFrame(), notes
        notes["Data"] = next(iter(self.results.values())).notes.get("Data", "")
        return self.title, without_empty_columns(side_by_side(self.results, as_tested=True).table), notes
