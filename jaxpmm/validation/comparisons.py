"""The list of comparisons, and running one."""

import inspect
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import PmmError, collected
from . import counts, imputed, observed, pilot, survival
from .figures import Figure

PASSED = "passed"
MISSED = "MISSED"
ERROR = "ERROR"
NOT_RUN = "not run"


@dataclass(frozen=True)
class Comparison:
    """A function that gives figures from a trial's file, and the trial's name in trials.py."""

    trial: str
    figures: Callable[[Path], Iterator[Figure]]

    @property
    def title(self) -> str:
        return self._text[0]

    @property
    def method(self) -> str:
        """What is compared, and the reason for the tolerance."""
        return " ".join(self._text[2].split())

    @property
    def _text(self) -> tuple[str, str, str]:
        return (inspect.getdoc(self.figures) or self.figures.__name__).partition("\n\n")

    def run(self, path: Path) -> "Finding":
        """Run one comparison.

        Any failure is recorded, so that the other comparisons still run and the report is still written.
        """
        start = time.process_time()
        figures: list[Figure] = []
        error = ""
        with collected() as warnings:
            try:
                for figure in self.figures(path):
                    figures.append(figure)
            except PmmError as failure:
                error = str(failure)
            except Exception as failure:
                error = f"{type(failure).__name__}: {failure}"
        if not figures and not error:
            error = "There are no outside figures for this comparison. Install jaxpmm again."
        return Finding(self, tuple(figures), error, tuple(warnings), cpu_seconds=time.process_time() - start)


@dataclass(frozen=True)
class Finding:
    """What came of a comparison. With neither figures nor an error, its trial was not supplied."""

    comparison: Comparison
    figures: tuple[Figure, ...] = ()
    error: str = ""
    warnings: tuple[str, ...] = ()
    cpu_seconds: float = 0.0

    @property
    def misses(self) -> list[Figure]:
        return [figure for figure in self.figures if not figure.agrees]

    @property
    def status(self) -> str:
        if self.error:
            return ERROR
        if self.misses:
            return MISSED
        return PASSED if self.figures else NOT_RUN

    def __str__(self) -> str:
        line = f"{self.status:9}{self.comparison.title} ({self.comparison.trial})"
        if self.figures:
            line += f": {len(self.figures) - len(self.misses)} of {len(self.figures)}"
        details = [
            f"{miss.what} is {miss.ours:.9g}, not {miss.theirs:.9g} within {miss.tolerance:.2g}" for miss in self.misses
        ]
        if self.error:
            details.append(self.error)
        details += [f"Warning: {warning}" for warning in self.warnings]
        return f"\n{'':11}".join([line, *details])


COMPARISONS = (
    Comparison("example", observed.unstructured),
    Comparison("example", imputed.sequential_regression),
    Comparison("diabetes", observed.unstructured),
    Comparison("three_arm", imputed.three_arm_conditional_mean),
    Comparison("three_arm", imputed.three_arm_bayes),
    Comparison("three_arm", observed.mixture),
    Comparison("exacerbations", counts.observed_counts),
    Comparison("exacerbations", counts.imputed_counts),
    Comparison("progression", survival.observed_times),
    Comparison("progression", survival.imputed_times),
    Comparison("antidepressant", imputed.antidepressant_published),
    Comparison("antidepressant", imputed.antidepressant_conditional_mean),
    Comparison("asthma", imputed.asthma_published),
    Comparison("asthma", imputed.control_based),
    Comparison("asthma", observed.patterns),
    Comparison("asthma", observed.completers_and_mixed_models),
    Comparison("fev", observed.covariance_structures),
    Comparison("bladder", counts.observed_counts),
    Comparison("bladder", counts.imputed_counts),
    Comparison("rhdnase", counts.observed_counts),
    Comparison("rhdnase", counts.imputed_counts),
    Comparison("actg175", survival.observed_times),
    Comparison("actg175", survival.imputed_times),
    Comparison("pbc", survival.observed_times),
    Comparison("pbc", survival.imputed_times),
    Comparison("pilot_adas", pilot.primary_table),
    Comparison("pilot_adas", pilot.repeated_measures_table),
    Comparison("pilot_cibic", pilot.cochran_mantel_haenszel),
)
