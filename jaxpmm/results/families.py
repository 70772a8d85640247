"""Which rows of a result are tested together, and their adjusted p-values."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..errors import SpecificationError, show, show_all, warn
from . import multiplicity
from .terms import Term

ADJUSTED = multiplicity.Dunnett._fields
USUAL_ALPHA = 0.05  # which decides only whether a harm is warned of


def families(labels: Mapping[str, Sequence[Label]], term: Callable[[str], Term]) -> list[list[int]]:
    """Return the positions of the comparisons of arms whose labels differ in the arm alone."""
    members_of: dict[tuple[str, ...], list[int]] = {}
    for row, name in enumerate(labels["term"]):
        if not term(str(name)).per_arm:
            others = tuple(str(values[row]) for column, values in labels.items() if column != "arm")
            members_of.setdefault(others, []).append(row)
    return list(members_of.values())


def labels_of(table: pd.DataFrame) -> dict[str, list[Label]]:
    """Return the columns that name the rows, which come before the estimate."""
    return table.iloc[:, : table.columns.get_loc("estimate")].to_dict("list")


def adjusted_p(rows: pd.DataFrame, terms: Sequence[Term], procedure: str, sequence: Sequence[int]) -> np.ndarray:
    """Adjust a family's p-values. `terms` has each row's, and `sequence` is the order of a fixed sequence.

    A fixed sequence confirms benefits, so a comparison on the side of harm stops it, however small its p.
    """
    p = rows["p"].to_numpy(float)
    if procedure != multiplicity.SEQUENCE:
        return multiplicity.BY_P_ALONE[procedure](p)
    is_harm = rows["statistic"].to_numpy(float) * [term.benefit for term in terms] < 0
    but_for_harm = multiplicity.fixed_sequence(p, sequence)
    for row in sequence:
        if is_harm[row] and but_for_harm[row] <= USUAL_ALPHA:
            name = " in ".join(show(rows[column].iloc[row]) for column in ("arm", "endpoint") if column in rows)
            warn(f"The fixed sequence stops at {name}, which is significantly worse than the reference.")
            break
    return multiplicity.fixed_sequence(np.where(is_harm, 1.0, p), sequence)


def with_adjusted(
    table: pd.DataFrame,
    term: Callable[[str], Term],
    procedure: str,
    order: Sequence[Label] | None,
    correlation: np.ndarray | None,
) -> pd.DataFrame:
    """Return the table with the adjusted columns after `p`. They are blank in the rows that compare no arms."""
    if "arm" not in table.columns:
        raise SpecificationError("This result compares no arms. To adjust other tests, use multiplicity().")
    table = table.drop(columns=list(ADJUSTED), errors="ignore")
    columns = ADJUSTED if procedure == multiplicity.DUNNETT else ADJUSTED[:1]
    added = np.full((len(columns), len(table)), np.nan)
    for members in families(labels_of(table), term):
        rows = table.iloc[members]
        if rows["arm"].isna().any() or rows["se"].isna().any():  # a joint test, which is not one of the doses'
            continue
        if procedure == multiplicity.DUNNETT:
            ratio = term(rows["term"].iloc[0]).ratio
            added[:, members] = multiplicity.dunnett(rows, _block(correlation, members, rows), ratio)
        else:
            sequence = [] if order is None else multiplicity.sequence_of(order, rows["arm"].tolist())
            added[0, members] = adjusted_p(rows, [term(name) for name in rows["term"]], procedure, sequence)
    after_p = table.columns.get_loc("p") + 1
    for offset, (name, values) in enumerate(zip(columns, added)):
        table.insert(after_p + offset, name, values)
    return table


def _block(correlation: np.ndarray | None, members: list[int], rows: pd.DataFrame) -> np.ndarray:
    if len(members) == 1:
        return np.ones((1, 1))
    block = None if correlation is None else correlation[np.ix_(members, members)]
    if block is None or np.isnan(block).any():
        raise SpecificationError(
            f"Dunnett's procedure needs the correlations of {show_all(rows['arm'])}, which this result lacks. "
            "Use 'holm'."
        )
    return block


def describe(procedure: str, order: Sequence[Label] | None, over: str, terms: Sequence[Term]) -> str:
    sequence = "" if order is None else f", in the order {show_all(order)}"
    if procedure == multiplicity.SEQUENCE and not all(term.benefit for term in terms):
        sequence += "; where the trial has no `better`, a significant harm would not stop it"
    return f"p_adjusted is by {multiplicity.WORDS[procedure]}, over {over}{sequence}"
