"""The spread of results over seeds, divided by their stated Monte Carlo errors.

python -m benchmarks.monte_carlo [PART OF A NAME ...]
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

import jaxpmm as pmm

SUBJECTS = 120
ACTIVE = np.arange(SUBJECTS) % 2 == 1
ARMS = {"subject": "id", "arm": "arm", "reference": "P"}
CONTRASTS = ["contrast", "risk difference", "log rate ratio", "log hazard ratio"]
NOISY = ["estimate", "se", "p"]


def _subjects(**columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"id": range(SUBJECTS), "arm": np.where(ACTIVE, "A", "P"), **columns})


def visits(binary: bool = False) -> pmm.Trial:
    """Three visits. Half of the second are gaps, which slow a Gibbs sampler, and half of the subjects stop at the
    third, where half of those are still measured."""
    rng = np.random.default_rng(0)
    base = rng.normal(size=SUBJECTS)
    y = 0.5 * base[:, None] + rng.normal(size=(SUBJECTS, 1)) + 0.7 * rng.normal(size=(SUBJECTS, 3))
    y -= np.outer(ACTIVE, [0.5, 1.0, 1.15])
    y = (y > 0).astype(float) if binary else y
    stops = rng.random(SUBJECTS) < 0.5
    y[rng.random(SUBJECTS) < 0.5, 1] = np.nan
    y[stops & (rng.random(SUBJECTS) < 0.5), 2] = np.nan
    data = _subjects(base=base).merge(pd.DataFrame({"visit": [1, 2, 3]}), how="cross").assign(y=y.ravel())
    events = pd.DataFrame({"id": np.flatnonzero(stops), "visit": 3})
    return pmm.Trial.from_long(data, **ARMS, visit="visit", outcome="y", baseline="base", events=events)


def counts() -> pmm.Trial:
    """Counts over a year, in which 40% leave early."""
    rng = np.random.default_rng(0)
    time = np.where(rng.random(SUBJECTS) < 0.4, rng.uniform(0.1, 0.9, SUBJECTS), 1)
    events = rng.poisson(3 * time * np.where(ACTIVE, 0.55, 1) * rng.gamma(2, 0.5, SUBJECTS))
    return pmm.Counts.from_table(_subjects(n=events, time=time), **ARMS, count="n", time="time", planned=1)


def times() -> pmm.Trial:
    """Times to an event within a year, in which 40% would leave early."""
    rng = np.random.default_rng(0)
    end = np.where(rng.random(SUBJECTS) < 0.4, rng.uniform(0.1, 0.6, SUBJECTS), 1)
    time = rng.exponential(np.where(ACTIVE, 1.3, 0.6))
    data = _subjects(time=np.minimum(time, end), event=(time <= end).astype(int))
    return pmm.TimeToEvent.from_table(data, **ARMS, time="time", event="event", planned=1, impute=True)


class Case(NamedTuple):
    """A method on one trial."""

    method: pmm.Method
    trial: Callable[[], pmm.Trial] = visits
    analysis: Callable[..., pmm.Result] = pmm.ancova
    model: pmm.Model | None = None
    seeds: int = 100
    exact: bool = True  # whether its surface is; any other tipping point costs many analyses, so a limit stands in
    visit: int | None = None  # of the tipping point; the default is the last
    level: float = 0.95  # of the tipping point, which needs a result that is significant under every seed


CASES = {
    "Bayes, Gibbs": Case(pmm.Bayes(1000), visit=2),
    "Bayes, Metropolis": Case(pmm.Bayes(200), model=pmm.Model(covariance="ar1")),
    "Bayes, NUTS": Case(pmm.Bayes(200, sampler="nuts"), seeds=30, visit=2),
    "ApproxBayes": Case(pmm.ApproxBayes(100)),
    "BMLMI": Case(pmm.BMLMI(100)),
    "CondMean, bootstrap": Case(pmm.CondMean("bootstrap", 100)),
    "Sequential, normal": Case(pmm.Sequential(200), visit=2),
    "Sequential, binary": Case(
        pmm.Sequential(200, family="binary"), lambda: visits(binary=True), pmm.logistic, seeds=50, exact=False
    ),
    "Washout": Case(pmm.Washout(200), level=0.5),
    "RetrievedDropout": Case(pmm.RetrievedDropout(200)),
    "counts, Bayes": Case(pmm.Bayes(200), counts, pmm.negative_binomial, exact=False),
    "times, Bayes": Case(pmm.Bayes(200), times, pmm.cox, exact=False),
}


def ratio(values: np.ndarray, errors: np.ndarray) -> float:
    """Divide the variance over seeds by the mean squared error stated, and give the root of the mean over the rows.

    Both arrays are seeds by rows. A row in which nothing is random is left out.
    """
    stated = np.mean(errors**2, 0)
    is_random = np.sqrt(stated) > 1e-5 * np.abs(values).mean(0)
    return float(np.sqrt(np.mean(values.var(0, ddof=1)[is_random] / stated[is_random]))) if is_random.any() else np.nan


def measure(case: Case) -> dict[str, float]:
    """Give the ratio for the estimates and standard errors of all rows, the contrasts' p, and the tipping point."""
    trial = case.trial()
    tables = []
    points = []
    for seed in range(case.seeds):
        imputed = pmm.impute(pmm.fit(trial, case.model, method=case.method, seed=seed))
        tables.append(case.analysis(imputed).table)
        if not case.exact:
            # Such a tipping point's error is that of the confidence limit, over the limit's slope.
            row = tables[-1][tables[-1].term.isin(CONTRASTS)].iloc[-1]
            points.append([[row.upper], [np.hypot(row.mc_estimate, stdtrit(row.df, 0.975) * row.mc_se)]])
        else:
            delta, at = pmm.Delta(1, arm="A"), {}
            if case.visit is not None:
                delta, at = pmm.Delta(1, arm="A", gaps=True), {"visit": case.visit}
            point = pmm.surface(imputed, delta, analysis=case.analysis, level=case.level, **at).tipping_point()
            points.append([point.delta, point.mc_error])
    ratios = {}
    for name in NOISY:
        rows = tables[0].term.isin(CONTRASTS) | (name != "p")
        values, errors = (np.array([table[column][rows] for table in tables]) for column in (name, f"mc_{name}"))
        ratios[name] = ratio(values, errors)
    ratios["tipping point"] = ratio(*np.swapaxes(points, 0, 1))
    return ratios


def main(wanted: list[str]) -> None:
    print("| method | seeds | estimate | se | p | tipping point |\n" + "| --- " * 6 + "|")
    for name, case in CASES.items():
        if not wanted or any(part in name for part in wanted):
            ratios = measure(case)
            cells = [f"{ratios.get(column, np.nan):.2f}".replace("nan", "") for column in [*NOISY, "tipping point"]]
            print(f"| {name} | {case.seeds} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
