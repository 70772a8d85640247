"""Time jaxpmm beside its peers, on whatever devices JAX finds: python -m benchmarks.speed [--write]

With --write the table goes into docs/performance.md. Ratios to R are left out where R is absent.
"""

import functools
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.special import stdtr

import jaxpmm as pmm
from benchmarks import (
    analyses,
    calibration,
    counts,
    fresh,
    jobs,
    limit,
    many_visits,
    pages,
    plans,
    sites,
    smooth,
    structured,
    survival,
)
from benchmarks.timing import LONG_RUNS, RUNS, Row, python, timed, warm
from jaxpmm.runtime.placement import place

M = 10_000
MICE_IMPUTATIONS = 1000  # mice is timed on so many, and its time for M is taken in proportion
SLOW_MICE_IMPUTATIONS = 300  # for the jobs on which it is slower
GLS_FITS = 5
KILOBYTES_A_GB = 2**20
MOST_GB = 2


def peer(job: str, trial: pmm.Trial, count: int) -> float:
    """R's seconds for each imputation or fit."""
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        jobs.wide(trial).to_csv(file.name, index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), job, file.name, str(count)]
        return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def peak(name: str, code: str) -> Row:
    script = f"import resource, jaxpmm as pmm; from benchmarks import jobs; {code}; print(resource.getrusage(0)[2])"
    start = time.perf_counter()
    kilobytes = int(python("-c", script))
    seconds = time.perf_counter() - start
    return Row(f"{name}, a whole process", seconds, kilobytes / KILOBYTES_A_GB, "GB at the peak", at_most=MOST_GB)


def warm_j2r(trial: pmm.Trial, m: int, runs: int = RUNS) -> float:
    return warm(lambda seed: jobs.j2r(trial, pmm.Bayes(m), seed), runs)


def main_job(trial: pmm.Trial, mice: float) -> Iterator[Row]:
    yield Row("mice, 1,000 imputations", MICE_IMPUTATIONS * mice)
    seconds = warm_j2r(trial, M)
    yield Row("J2R, warm", seconds, mice * M / seconds, "times mice", at_least=2000)
    for name, larger, m in (("subjects", jobs.antidepressant(10), M), ("M", trial, 10 * M)):
        longer = warm_j2r(larger, m, LONG_RUNS)
        yield Row(f"the same, ten times {name}", longer, longer / seconds, "times as long", at_most=12)


def command_line(mice: float) -> Iterator[Row]:
    import_times = []
    first_times = []
    second_times = []
    for _ in range(LONG_RUNS):
        with tempfile.TemporaryDirectory() as cache:
            command = functools.partial(python, "-m", "jaxpmm", *jobs.command(M), cache=cache)
            import_times.append(timed(lambda: python("-c", "import jax, pandas, numpyro, equinox")))
            first_times.append(timed(command))
            second_times.append(timed(command))
    imports = statistics.median(import_times)
    first = statistics.median(first_times)
    second = statistics.median(second_times)
    share_of_mice = first / (MICE_IMPUTATIONS * mice)
    yield Row("J2R, command line, first time", first, share_of_mice, "of mice's time for 1,000", at_most=0.5)
    yield Row("the same", first, first / imports, "times the imports", at_most=3)
    yield Row("J2R, command line, second time", second, second / imports, "times the imports", at_most=1.5)


def mixing(name: str, trial: pmm.Trial, model: str | None, least: float) -> Row:
    start = time.perf_counter()
    draws = pmm.fit(trial, model, method=pmm.Bayes(M))
    seconds = time.perf_counter() - start
    assert draws.diagnostics is not None
    return Row(f"{name} posterior", seconds, draws.diagnostics.ess.min() / M, "M, the smallest ESS", at_least=least)


def surfaces(trial: pmm.Trial) -> Iterator[Row]:
    imputed = pmm.impute(pmm.fit(trial, jobs.MODEL, method=pmm.Bayes(M)))
    deltas = [pmm.Delta(1, arm=arm) for arm in trial.arms]
    build = warm(lambda _: pmm.surface(imputed, deltas, jobs.ADJUST))
    analysis = warm(lambda _: pmm.ancova(imputed, jobs.ADJUST))
    yield Row("building a surface", build, build / analysis, "times `ancova`", at_most=1)

    surface = pmm.surface(imputed, deltas, jobs.ADJUST)
    axis = np.linspace(-10, 10, 1000)
    grid = surface.grid(axis, axis)
    seconds = warm(lambda _: surface.grid(axis, axis), LONG_RUNS)
    scipy = warm(lambda _: stdtr(grid.df, grid.statistic), LONG_RUNS)
    yield Row("a 1,000 by 1,000 grid", seconds, seconds / scipy, "times SciPy's `stdtr`", at_most=4)
    yield Row("a tipping point", warm(lambda _: surface.tipping_point([0, 1])))


def other_methods(trial: pmm.Trial, mice: float) -> Iterator[Row]:
    seconds = warm(lambda seed: pmm.analyze(trial, None, jobs.MODEL, jobs.ADJUST, pmm.Sequential(M), seed=seed))
    yield Row("sequential, normal", seconds, mice * M / seconds, "times mice", at_least=1000)

    binary = jobs.antidepressant(binary=True)

    def binary_job(seed: int) -> object:
        draws = pmm.fit(binary, jobs.MODEL, method=pmm.Sequential(M, family="binary"), seed=seed)
        return pmm.logistic(pmm.impute(draws), jobs.ADJUST, visit=7)

    seconds = warm(binary_job, LONG_RUNS)
    binary_mice = peer("logreg", binary, SLOW_MICE_IMPUTATIONS)
    yield Row("sequential, binary", seconds, binary_mice * M / seconds, "times mice", at_least=100)

    fits = len(trial.subjects) + 1
    seconds = warm(lambda _: jobs.j2r(trial, pmm.CondMean()))
    gls = peer("gls", trial, GLS_FITS)
    yield Row(f"jackknife, {fits} fits", seconds, fits * gls / seconds, "times `nlme::gls`", at_least=400)

    analyses = {"J2R": {"strategy": "J2R", "method": pmm.Bayes(100)}}
    scenario = calibration.scenario(effect=True, after="J2R")
    seconds = warm(lambda seed: pmm.simulate(scenario, analyses, trials=1000, seed=seed), LONG_RUNS)
    share_of_mice = seconds / (MICE_IMPUTATIONS * mice)
    yield Row("1,000 simulated trials, M = 100", seconds, share_of_mice, "of mice's time for 1,000", at_most=1)


def larger_trial(bcva: pmm.Trial) -> Iterator[Row]:
    seconds = warm_j2r(bcva, M, LONG_RUNS)
    mice = peer("norm", bcva, SLOW_MICE_IMPUTATIONS)
    yield Row("BCVA, J2R", seconds, mice * M / seconds, "times mice", at_least=250)
    yield mixing("BCVA's", bcva, model=None, least=0.25)
    seconds = warm(lambda _: pmm.mmrm(bcva, "RACE + BCVA_BL + arm*visit"))
    yield Row("BCVA, unstructured MMRM", seconds, seconds, "s", at_most=0.2)


def rows() -> Iterator[Row]:
    trial = jobs.antidepressant()
    mice = peer("norm", trial, MICE_IMPUTATIONS)
    yield from main_job(trial, mice)
    yield from limit.rows()
    yield from command_line(mice)
    yield from fresh.rows()
    yield from plans.rows()
    yield mixing("the main job's", trial, model=jobs.MODEL, least=0.5)
    yield from surfaces(trial)
    yield from other_methods(trial, mice)
    yield from larger_trial(jobs.bcva())
    for module in (analyses, smooth, sites, structured, counts, survival, many_visits):
        yield from module.rows()
    yield peak("M = 1,000,000", "jobs.j2r(jobs.antidepressant(), pmm.Bayes(1_000_000))")
    yield peak("ten times the subjects", "jobs.j2r(jobs.antidepressant(10), pmm.Bayes(10_000))")
    yield peak("BCVA, jackknife", "jobs.j2r(jobs.bcva(), pmm.CondMean())")


def main() -> None:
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


if __name__ == "__main__":
    main()
