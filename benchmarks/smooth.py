"""Time the surfaces that are not linear against one analysis: python -m benchmarks.smooth"""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import jaxpmm as pmm
from benchmarks import jobs
from benchmarks.timing import LONG_RUNS, Row, warm
from jaxpmm.errors import quiet

M = 1000
END = 8
AXIS = np.linspace(-END, END, 1000)


CMH_AXIS = np.linspace(-END, END, 101)
DATA = Path(__file__).parents[1] / "examples" / "data"
ROLES = {"subject": "subject", "arm": "arm", "reference": "placebo", "planned": "planned", "reason": "reason"}
FOLLOW_UP_M = 200
FOLLOW_UP_BOX = [(-1, 1), (0, 2.5)]  # it holds the tipping points


def in_analyses(name: str, surface: Callable[[int], pmm.AnySurface], box: list[tuple[float, float]]) -> Iterator[Row]:
    """A tipping point and a smooth surface, each with the building of its surface."""
    one = surface(0)
    point = warm(lambda run: one([0, 1 + run / 10]))
    seconds = warm(lambda seed: surface(seed).tipping_point([0, 1]), LONG_RUNS)
    yield Row(f"{name}: a tipping point", seconds, seconds / point, "analyses", at_most=10)
    counts = []

    def smooth(seed: int) -> None:
        made = surface(seed)
        made.smooth(box)
        counts.append(made.about.source.cache_info().misses)

    seconds = warm(smooth, LONG_RUNS)
    yield Row(f"{name}: a smooth surface over {box}", seconds, np.median(counts), "analyses run", at_most=25)


def follow_up_rows() -> Iterator[Row]:
    counts = pmm.Counts.from_table(DATA / "exacerbations.csv", count="events", time="followup", **ROLES)
    times = pmm.TimeToEvent.from_table(
        DATA / "progression.csv", time="time", event="event", impute=["dropout"], **ROLES
    )

    def surface(draws: pmm.Draws, arm: str, seed: int) -> pmm.AnySurface:
        deltas = [pmm.Delta(1, arm="placebo"), pmm.Delta(1, arm=arm)]
        return pmm.surface(pmm.impute(draws, seed=seed), deltas, "x", arm=arm)

    for name, trial, arm in (("counts", counts, "low"), ("Cox", times, "high")):
        draws = pmm.fit(trial, "arm + x", method=pmm.Bayes(FOLLOW_UP_M))
        yield from in_analyses(f"{name}, M = {FOLLOW_UP_M}", functools.partial(surface, draws, arm), FOLLOW_UP_BOX)


def rows() -> Iterator[Row]:
    trial = jobs.antidepressant()
    draws = pmm.fit(trial, jobs.MODEL, method=pmm.Bayes(M))
    deltas = [pmm.Delta(1, arm=arm) for arm in trial.arms]
    errors = []

    def surface(seed: int) -> pmm.AnySurface:
        imputed = pmm.impute(draws, seed=seed)
        return pmm.surface(imputed, deltas, jobs.ADJUST, analysis=pmm.responder, at_most=-7.0)

    def smooth_grid(seed: int) -> None:
        smooth = surface(seed).smooth([(-END, END)] * 2)
        smooth.grid(AXIS, AXIS)
        errors.append(smooth.error / smooth.mc_error)

    reimputed = surface(0)
    point = warm(lambda run: reimputed([1 + run, 0]))  # a new point each time, since a surface remembers them
    yield Row("a responder surface, M = 1,000: one point, imputed again", point)
    seconds = warm(smooth_grid, LONG_RUNS)
    yield Row("its smooth surface and a 1,000 by 1,000 grid", seconds, seconds / point, "points", at_most=200)
    yield Row("that surface's largest error", seconds, max(errors), "of the Monte Carlo error", at_most=1)
    yield from in_analyses("logistic, M = 1,000", surface, [(-2, 2), (0, 4)])

    imputed = pmm.impute(draws)
    options = {"at_most": -7.0, "strata": "GENDER", "visit": trial.visits[-1]}
    with quiet():  # that the imputation model lacks the stratum
        one = warm(lambda run: pmm.cmh(imputed, delta=deltas[1].times(run), **options))
        seconds = warm(lambda _: pmm.surface(imputed, deltas, analysis=pmm.cmh, **options).grid(CMH_AXIS, CMH_AXIS))
    yield Row("a 101 by 101 CMH surface, M = 1,000, with its building", seconds, seconds / one, "analyses", at_most=10)
    yield from follow_up_rows()


if __name__ == "__main__":
    for row in rows():
        print(row, flush=True)
