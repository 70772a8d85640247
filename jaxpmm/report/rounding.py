"""The report's one rule for decimals.

An estimate, its standard error and its limits share their decimals: those that the plan sets, or else those that give
the typical standard error two significant digits. The first analysis of an outcome settles them for the others.
"""

import dataclasses
import decimal
import math
from typing import NamedTuple

import numpy as np

from ..data.trial import Trial
from ..plan.findings import Findings
from ..results.hypothesis import Hypothesis
from ..results.terms import OUTCOME, Term
from ..text.display import MOST_DECIMALS, p_value
from ..text.labels import DisplayLabels

SE_DIGITS = 2
PERCENT_DECIMALS = 1
LEAST_WITHOUT_UNITS = 2  # the decimals of a ratio, a log ratio or a test statistic
PROBABILITY = "probability"
TEST = "standard normal"
WITH_UNITS = (OUTCOME, "time")
NOT_ESTIMABLE = "NE"
EXACT = decimal.Context(prec=400, rounding=decimal.ROUND_HALF_UP)  # which holds any float


def fixed(value: float, decimals: int) -> str:
    """Write a number to fixed decimals.

    Halves round away from zero, as in SAS, so that 1 of 16 is 6.3%. Zero has no sign.
    """
    if math.isnan(value):
        return NOT_ESTIMABLE
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    rounded = EXACT.quantize(decimal.Decimal(f"{value:.15g}"), decimal.Decimal(1).scaleb(-decimals))
    return f"{rounded or abs(rounded):f}"


def p_text(p: float) -> str:
    return p_value(p) or NOT_ESTIMABLE


def count_text(count: int, total: int) -> str:
    return f"{count} ({fixed(100 * count / total, PERCENT_DECIMALS)})" if count else "0"


def interval_words(hypothesis: Hypothesis) -> str:
    return f"{'one-sided ' if hypothesis.sides == 1 else ''}{100 * hypothesis.level:g}% CI"


def as_shown(term: Term, trial: Trial) -> Term:
    """Return a table's title names the outcome, so a row that is of its logarithm must say so."""
    if trial.log and term.scale == OUTCOME:
        return dataclasses.replace(term, words=f"{term.words}, log scale", scale="log outcome")
    return term


def measure_words(term: Term) -> str:
    return f"{term.words}, %" if term.scale == PROBABILITY else term.words


class Rounding(NamedTuple):
    decimals: int
    factor: int = 1  # 100 for a percentage

    def __call__(self, value: float) -> str:
        return fixed(self.factor * value, self.decimals)

    def interval(self, lower: float, upper: float) -> str:
        return f"({self(lower)}, {self(upper)})"


class Decimals:
    """Remembers what each outcome and scale were given, so that all the tables agree."""

    def __init__(self) -> None:
        self.settled: dict[tuple[str, str, bool], int] = {}

    def of(self, labels: DisplayLabels, term: Term, errors: np.ndarray) -> Rounding:
        if term.scale == PROBABILITY:
            return Rounding(decimals=PERCENT_DECIMALS, factor=100)
        if term.scale == TEST:
            return Rounding(decimals=LEAST_WITHOUT_UNITS)
        is_level = term.ratio and term.per_arm  # a rate or a geometric mean, which has units
        decimals = labels.decimals
        if decimals is None:
            decimals = self.settled.setdefault((labels.outcome, term.scale, is_level), _for_errors(errors))
        has_units = is_level or term.scale in WITH_UNITS
        return Rounding(decimals=decimals if has_units else max(decimals, LEAST_WITHOUT_UNITS))


def _for_errors(errors: np.ndarray) -> int:
    usable = errors[np.isfinite(errors) & (errors > 0)]
    if not usable.size:
        return LEAST_WITHOUT_UNITS
    return int(np.clip(SE_DIGITS - 1 - np.floor(np.log10(np.median(usable))), 0, MOST_DECIMALS))


def rounding_of(study: Findings, name: str, term: Term, errors: np.ndarray) -> Rounding:
    """Choose the rounding of a term of the section `name`.

    Its own standard `errors` count only if no table has settled the matter.
    """
    decimals = Decimals()
    for analysis, result in study.results.items():
        table = result.table
        for shown in dict.fromkeys([*result.contrast_terms, *table["term"]]):  # in the order that the tables take them
            own = table["se"][table["term"] == shown].to_numpy(float)
            decimals.of(study.plan.labels_of(analysis), result.term(shown), own)
    return decimals.of(study.plan.labels_of(name), term, errors)
