"""Time jaxpmm beside its peers, on whatever devices JAX finds: python -m benchmarks.speed [--write]

With --write the table goes into docs/performance.md. Ratios to R are left out where R is absent.
"""

import itertools
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

import jaxpmm as pmm
from benchmarks import calibration, jobs, pages
from jaxpmm.runtime import place

M = 10_000


class Row(NamedTuple):
    job: str
    seconds: float
    measure: str
    value: float
    target: float | None
    at_least: bool = False

    def __str__(self) -> str:
        verdict = ""
        if self.target is not None and not np.isnan(self.value):
            met = self.value >= self.target if self.at_least else self.value <= self.target
            verdict = f"{'at least' if self.at_least else 'at most'} {self.target:,g}: {'met' if met else '**missed**'}"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.2f}"
        result = "" if np.isnan(self.value) else f"{value} {self.measure}"
        return f"| {self.job} | {self.seconds:.3g} | {result} | {verdict} |"


def median(job: Callable[[], Any], runs: int) -> float:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def warm(job: Callable[[int], Any], runs: int = 9) -> float:
    """Each run has another seed."""
    seeds = itertools.count()
    job(next(seeds))
    return median(lambda: job(next(seeds)), runs)


def python(*arguments: str, cache: str = "off") -> str:
    environment = os.environ | {"JAXPMM_CACHE": cache}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, check=True, capture_output=True, text=True
    ).stdout


def peer(job: str, trial: Any, count: int) -> float:
    """Seconds for each imputation or fit."""
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        jobs.wide(trial).to_csv(file.name, index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), job, file.name, str(count)]
        return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def peak(name: str, code: str) -> Row:
    script = f"import resource, jaxpmm as pmm; from benchmarks import jobs; {code}; print(resource.getrusage(0)[2])"
    start, kilobytes = time.perf_counter(), int(python("-c", script))
    return Row(f"{name}, a whole process", time.perf_counter() - start, "GB at the peak", kilobytes / 2**20, 2)


def main_job(trial: Any, mice: float) -> Iterator[Row]:
    yield Row("mice, 1,000 imputations", 1000 * mice, "", np.nan, None)
    seconds = warm(lambda seed: jobs.j2r(trial, pmm.Bayes(M), seed))
    yield Row("J2R, warm", seconds, "times mice", mice * M / seconds, 2000, True)
    for name, larger, m in (("subjects", jobs.antidepressant(10), M), ("M", trial, 10 * M)):
        longer = warm(lambda seed, larger=larger, m=m: jobs.j2r(larger, pmm.Bayes(m), seed), 3)
        yield Row(f"the same, ten times {name}", longer, "times as long", longer / seconds, 12)
    imports, first, second = [], [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            imports.append(median(lambda: python("-c", "import jax, pandas, numpyro, equinox"), 1))
            for times in (first, second):
                times.append(median(lambda: python("-m", "jaxpmm", *jobs.command(M), cache=cache), 1))
    base, cold, again = map(statistics.median, (imports, first, second))
    yield Row("J2R, command line, first time", cold, "of mice's time for 1,000", cold / (1000 * mice), 0.5)
    yield Row("the same", cold, "times the imports", cold / base, 3)
    yield Row("J2R, command line, second time", again, "times the imports", again / base, 1.5)


def mixing(name: str, trial: Any, model: str | None, least: float) -> Row:
    start, draws = time.perf_counter(), pmm.fit(trial, model, method=pmm.Bayes(M))
    return Row(
        f"{name} posterior",
        time.perf_counter() - start,
        "M, the smallest ESS",
        draws.diagnostics.ess.min() / M,
        least,
        True,
    )


def sweeps(trial: Any) -> Iterator[Row]:
    imputed = pmm.impute(pmm.fit(trial, jobs.MODEL, method=pmm.Bayes(M)))
    deltas, xs = [pmm.Delta(1, arm=arm) for arm in trial.arms], np.linspace(-10, 10, 1000)
    build, analysis = (
        warm(lambda _, f=f, a=a: f(imputed, *a, jobs.ADJUST)) for f, a in ((pmm.surface, [deltas]), (pmm.ancova, []))
    )
    yield Row("building a surface", build, "times `ancova`", build / analysis, 1)
    surface = pmm.surface(imputed, deltas, jobs.ADJUST)
    grid, seconds = surface.grid(xs, xs), warm(lambda _: surface.grid(xs, xs), 3)
    scipy = warm(lambda _: stdtr(grid.df, grid.statistic), 3)
    yield Row("a 1,000 by 1,000 grid", seconds, "times SciPy's `stdtr`", seconds / scipy, 4)
    yield Row("a tipping point", warm(lambda _: surface.tipping_point([0, 1])), "", np.nan, None)


def others(trial: Any, mice: float) -> Iterator[Row]:
    seconds = warm(lambda seed: pmm.analyze(trial, None, jobs.MODEL, jobs.ADJUST, pmm.Sequential(M), seed=seed))
    yield Row("sequential, normal", seconds, "times mice", mice * M / seconds, 1000, True)
    binary, method = jobs.antidepressant(binary=True), pmm.Sequential(M, family="binary")
    seconds = warm(
        lambda s: pmm.logistic(pmm.impute(pmm.fit(binary, jobs.MODEL, None, method, s)), jobs.ADJUST, visit=7), 3
    )
    yield Row("sequential, binary", seconds, "times mice", peer("logreg", binary, 300) * M / seconds, 100, True)
    seconds = warm(lambda _: jobs.j2r(trial, pmm.CondMean()))
    yield Row("jackknife, 173 fits", seconds, "times `nlme::gls`", 173 * peer("gls", trial, 5) / seconds, 400, True)
    analyses, scenario = {"J2R": {"strategy": "J2R", "method": pmm.Bayes(100)}}, calibration.scenario(True, "J2R")
    seconds = warm(lambda seed: pmm.simulate(scenario, analyses, 1000, seed), 3)
    yield Row("1,000 simulated trials, M = 100", seconds, "of mice's time for 1,000", seconds / (1000 * mice), 1)


def rows() -> Iterator[Row]:
    trial, bcva = jobs.antidepressant(), jobs.bcva()
    mice = peer("norm", trial, 1000)
    yield from main_job(trial, mice)
    yield mixing("the main job's", trial, jobs.MODEL, 0.5)
    yield from sweeps(trial)
    yield from others(trial, mice)
    seconds = warm(lambda seed: jobs.j2r(bcva, pmm.Bayes(M), seed), 3)
    yield Row("BCVA, J2R", seconds, "times mice", peer("norm", bcva, 300) * M / seconds, 250, True)
    yield mixing("BCVA's", bcva, None, 0.25)
    seconds = warm(lambda _: pmm.mmrm(bcva, "RACE + BCVA_BL + arm*visit"))
    yield Row("BCVA, unstructured MMRM", seconds, "s", seconds, 0.2)
    yield peak("M = 1,000,000", "jobs.j2r(jobs.antidepressant(), pmm.Bayes(1_000_000))")
    yield peak("ten times the subjects", "jobs.j2r(jobs.antidepressant(10), pmm.Bayes(10_000))")
    yield peak("BCVA, jackknife", "jobs.j2r(jobs.bcva(), pmm.CondMean())")


if __name__ == "__main__":
    if not jobs.DATA.is_dir():
        sys.exit("The benchmarks need antidepressant.csv and bcva.csv in ../shared/data, beside the repository.")
    lines = [
        f"On {place()}, with {os.cpu_count()} cores.",
        "",
        "| job | seconds | result | target |",
        "| --- | --: | --- | --- |",
    ]
    for row in rows():
        lines.append(str(row))
        print(row, flush=True)
    if "--write" in sys.argv:
        pages.replace_table("performance.md", lines)
