"""Which column holds what."""

from typing import NamedTuple

import pandas as pd

from ..core.aliases import Label
from ..errors import DataError, SpecificationError, show
from .columns import require_complete
from .read import find_column


class Roles(NamedTuple):
    """The user's column names."""

    subject: Label
    visit: Label
    arm: Label
    outcome: Label
    baseline: Label | None
    reason: Label | None


def find_roles(table: pd.DataFrame, named: Roles) -> Roles:
    """Return the columns as the table spells them, checked to be distinct and to place every row."""
    roles = Roles(
        subject=find_column(table, named.subject),
        visit=find_column(table, named.visit),
        arm=find_column(table, named.arm),
        outcome=find_column(table, named.outcome),
        baseline=None if named.baseline is None else find_column(table, named.baseline),
        reason=None if named.reason is None else find_column(table, named.reason),
    )
    if table.empty:
        raise DataError("The data have no rows.")
    used = [name for name in roles if name is not None]
    for name in used:
        if used.count(name) > 1:
            both = " and ".join(role for role, column in roles._asdict().items() if column == name)
            raise SpecificationError(f"Column {show(name)} is given as {both}. Each needs its own column.")
    require_complete(table[roles.subject])
    require_complete(table[roles.visit])
    return roles
