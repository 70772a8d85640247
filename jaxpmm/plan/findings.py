"""What a plan gives, which the report reads."""

from dataclasses import dataclass, field

import pandas as pd

from ..core.aliases import Notes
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

    def to_frame(self) -> pd.DataFrame:
        """Return every row of every result.

        Returns:
            One table, with the name of each row's analysis in the column `analysis`.
        """
        results = self.results | self.multiplicity
        table = pd.concat([result.table.assign(analysis=name) for name, result in results.items()])
        labels = [name for result in results.values() for name in labels_of(result.table)]
        return table[list(dict.fromkeys(["analysis", *labels, *table.columns]))].reset_index(drop=True)

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        notes = {name: " ".join(tipping.messages) for name, tipping in self.tipping.items()}
        notes |= {name: _adjusted(result) for name, result in self.multiplicity.items()}
        if "Data" in notes:  # a section's name, which must not give way to the note on the data
            notes["Data (tipping)"] = notes.pop("Data")
        notes["Data"] = next(iter(self.results.values())).notes.get("Data", "")
        return self.plan.title, without_empty_columns(side_by_side(self.results).table), notes
