"""What a table says under its last row."""

import re
from collections.abc import Sequence

from ..plan.findings import Findings
from . import passages as topics
from .blocks import Row
from .passages import passages_of
from .rounding import NOT_ESTIMABLE

# A table is often read by itself, so its footnotes repeat these parts of the methods.
NOTES = {
    "Estimand": (topics.ENDPOINT, topics.EVENTS),
    "Missing data": (topics.IMPUTATION_METHOD, topics.ASSUMPTION, topics.DELTA, topics.TIPPING),
    "Analysis": (topics.ANALYSIS, topics.POOLING, topics.RATIOS, topics.TEST, topics.MULTIPLICITY),
}
ABBREVIATIONS = {
    "CI": "confidence interval",
    "LS": "least squares",
    NOT_ESTIMABLE: "not estimable",
    "SE": "standard error",
}


def footnotes_of(study: Findings, name: str) -> list[str]:
    """Return the estimand and method of one section of the plan."""
    for family in study.plan.families:
        if family.name == name:
            return [family.describe(study.multiplicity[name], study.results, study.plan.trials).prose]
    passages = passages_of(study, name)
    notes = {heading: [passages[topic].prose for topic in own if topic in passages] for heading, own in NOTES.items()}
    return [f"{heading}: {' '.join(texts)}" for heading, texts in notes.items() if texts]


def abbreviations(rows: Sequence[Row]) -> list[str]:
    """Return one footnote for those that the rows use, if they use any."""
    texts = [text for row in rows for text in (row.stub, *(line for cell in row.cells for line in cell))]
    words = set(re.findall(r"\w+", " ".join(texts)))
    used = [f"{short}, {meaning}" for short, meaning in ABBREVIATIONS.items() if short in words]
    return [f"{'; '.join(used)}."] if used else []
