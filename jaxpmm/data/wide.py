"""From a row per subject to a row per subject and visit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, SpecificationError, listing, show
from .columns import numeric
from .labels import as_list, check_ordered
from .read import find_column


def stack(
    table: pd.DataFrame,
    subject: Any,
    outcomes: Sequence[Any] | Mapping[Any, Any],
    visits: Sequence[Any] | None,
    varying: Mapping[str, Sequence[Any]],
    visit: str,
    outcome: str,
    numbers: bool,
) -> tuple[pd.DataFrame, Any, list[Any]]:
    """The long table, its subject column and the visits in order."""
    check_ordered("outcomes", outcomes)
    check_ordered("visits", visits)
    columns = list(outcomes.values()) if isinstance(outcomes, Mapping) else as_list(outcomes)
    labels = as_list(outcomes if visits is None else visits)
    if not columns or len(labels) != len(columns) or len(set(labels)) < len(labels) or len(set(columns)) < len(columns):
        raise SpecificationError(
            f"Give one distinct outcome column for each distinct visit. Columns: {listing(columns, 20) or 'none'}; "
            f"visits: {listing(labels, 20) or 'none'}."
        )
    stacked = {}
    for name, sources in {outcome: columns, **varying}.items():
        if len(sources) != len(labels):
            raise SpecificationError(f"varying[{name!r}] lists {len(sources)} columns for {len(labels)} visits.")
        stacked[name] = [find_column(table, source) for source in sources]
    kept = table.drop(columns=[source for sources in stacked.values() for source in sources])
    for name in (visit, *stacked, *(["subject"] if subject is None else [])):
        if name in kept.columns:
            raise DataError(
                f"The data already have a column {show(name)}. Name the subject column with subject=, and choose "
                "other names for the stacked columns with visit= and outcome=."
            )
    if subject is None:
        subject, kept = "subject", kept.assign(subject=np.arange(1, len(kept) + 1))
    for source in stacked[outcome]:
        if numbers and not isinstance(table[source].dtype, pd.CategoricalDtype):
            table[source] = numeric(table[source])  # here, so that an error names the user's column
    parts = [
        kept.assign(**{visit: label}, **{name: table[sources[j]].array for name, sources in stacked.items()})
        for j, label in enumerate(labels)
    ]
    return pd.concat(parts), subject, labels
