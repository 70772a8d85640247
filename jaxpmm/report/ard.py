"""The tables' numbers, unrounded, as an analysis results data set in the columns of R's cards package."""

import io

import pandas as pd

from ..files.text import write_csv
from .blocks import Document

# cards needs the last three, which have nothing to say here.
AFTER_GROUPS = (
    "variable",
    "variable_level",
    "context",
    "stat_name",
    "stat_label",
    "stat",
    "fmt_fun",
    "warning",
    "error",
)
OURS = ("analysis", "table")
FIXED_GROUPS = 2  # group1 is always the arm, and group2 the visit


def render(document: Document) -> str:
    records = []
    groups = FIXED_GROUPS
    for table in document.tables:
        for statistic in table.statistics:
            record = {
                "variable": statistic.variable,
                "variable_level": statistic.level,
                "context": statistic.context,
                "stat_name": statistic.name,
                "stat_label": statistic.label,
                "stat": _number(statistic.value),
                "analysis": statistic.analysis,
                "table": table.number,
            }
            for number, group in enumerate([statistic.arm, statistic.visit, *statistic.others], 1):
                if group is not None:
                    record[f"group{number}"], record[f"group{number}_level"] = group
                    groups = max(groups, number)
            records.append(record)
    grouping = [f"group{number}{ending}" for number in range(1, groups + 1) for ending in ("", "_level")]
    columns = [*grouping, *AFTER_GROUPS, *OURS]
    frame = pd.DataFrame([[record.get(name) for name in columns] for record in records], columns=columns, dtype=object)
    if document.partial:
        frame["partial"] = document.partial
    text = io.StringIO()
    write_csv(frame, text)
    return text.getvalue()


def _number(value: float) -> float:
    """Convert a number to Python's own, whose text reads back to the same number."""
    return int(value) if pd.api.types.is_integer(value) else float(value)
