"""A row of the benchmarks' table, and the ways to time a job."""

import itertools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

RUNS = 9
LONG_RUNS = 3  # of a job that takes seconds


class Row(NamedTuple):
    """A job's time, and a `value` in the unit `measure` that has a bound for its target."""

    job: str
    seconds: float
    value: float = np.nan
    measure: str = ""
    at_least: float | None = None
    at_most: float | None = None

    def verdict(self) -> str:
        if self.at_least is not None:
            target = f"at least {self.at_least:,g}"
            met = self.value >= self.at_least
        elif self.at_most is not None:
            target = f"at most {self.at_most:,g}"
            met = self.value <= self.at_most
        else:
            return ""
        return f"{target}: {'met' if met else '**missed**'}"

    def __str__(self) -> str:
        if np.isnan(self.value):
            return f"| {self.job} | {self.seconds:.3g} |  |  |"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.2f}"
        return f"| {self.job} | {self.seconds:.3g} | {value} {self.measure} | {self.verdict()} |"


def timed(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def warm(job: Callable[[int], object], runs: int = RUNS) -> float:
    """The median seconds, after a run that compiles. Each run has another seed."""
    seeds = itertools.count()
    job(next(seeds))
    return statistics.median(timed(lambda: job(next(seeds))) for _ in range(runs))


def python(*arguments: str, cache: str = "off", folder: Path | None = None) -> str:
    """What a new Python process prints. It starts in `folder`, or in this process's own."""
    environment = os.environ | {"JAXPMM_CACHE": cache}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True, text=True).stdout
