"""One of our numbers beside an outside one, and the tables of outside numbers."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from ..results.result import Result

REFERENCE = Path(__file__).with_name("reference")
MONTE_CARLO_ERRORS = 4
EARLY_STOP = 2e-3  # the optimisers of rbmi and mmrm stop early, up to 5e-4 from an independent REML fit
CONVENTIONS = 0.012  # on the log scale: what the packages' ways of drawing parameters can move a result by
DIRECT = 1e-6  # for a fit that both sides take to convergence
SHARE_OF_DF = 0.01

Numbers: TypeAlias = pd.Series | Mapping[str, float]


class Figure(NamedTuple):
    """A number of ours, the outside one, who gave that, and how far apart they may be."""

    what: str
    source: str
    ours: float
    theirs: float
    tolerance: float

    @property
    def difference(self) -> float:
        return self.ours - self.theirs

    @property
    def agrees(self) -> bool:
        """False also where either number is NaN."""
        return bool(abs(self.difference) <= self.tolerance)


def reference(name: str) -> pd.DataFrame:
    """Return a table of outside figures."""
    return pd.read_csv(REFERENCE / f"{name}.csv")


def credit(source: str) -> str:
    """Return a source as the report names it. The tables call this project's own checking code "plain"."""
    if source.startswith("plain "):
        return f"this project's {source}"
    return source


def side_by_side(
    what: str, source: str, ours: Numbers, theirs: Numbers, tolerance: float, names: Iterable[str] = ("estimate", "se")
) -> Iterator[Figure]:
    """Return the named numbers of a row, where the outside source gives them."""
    for name in names:
        if pd.notna(theirs[name]):
            yield Figure(f"{what}: {name}", credit(source), ours[name], theirs[name], tolerance)


def row_by_row(what: str, source: str, result: Result, theirs: pd.DataFrame, tolerance: float) -> Iterator[Figure]:
    """Return the estimate and standard error of every term, arm and visit in an outside table."""
    ours = result.to_frame().set_index(["term", "arm", "visit"])
    for _, row in theirs.iterrows():
        label = f"{what}, {row.term} of {row.arm} at {row.visit}"
        yield from side_by_side(label, source, ours.loc[row.term, row.arm, row.visit], row, tolerance)
