"""What a report calls a trial's arms, visits, outcome and population."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ..core.aliases import Label
from .phrases import sentence_case

EVERYONE = "All subjects in the data"


@dataclass(frozen=True, kw_only=True)
class DisplayLabels:
    """The text that tables, plots and prose show for a trial. `arms` is in the order of a table's columns."""

    outcome: str
    population: str = EVERYONE
    arms: Mapping[Label, str] = field(default_factory=dict)
    visits: Mapping[Label, str] = field(default_factory=dict)
    decimals: int | None = None  # of an estimate in the outcome's units, if the plan sets them

    def arm(self, label: Label) -> str:
        """Return an arm's text. Any other label, such as the name of a contrast, stays as it is."""
        return self.arms.get(label, str(label))

    def visit(self, label: Label) -> str:
        """Return a visit's text. Any other label, such as that of an average, only gets a capital letter."""
        return self.visits.get(label, sentence_case(str(label)))
