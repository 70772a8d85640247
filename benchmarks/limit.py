"""M = infinity: its speed, and its agreement with many imputations. For the second: python -m benchmarks.limit"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxpmm as pmm
from benchmarks import calibration, jobs, pages
from benchmarks.timing import Row, warm
from jaxpmm.errors import quiet

LIMIT = pmm.Bayes(math.inf)
MANY = 200_000
M = 10_000
SEEDS = 20  # over which a Monte Carlo error is averaged
MOST_ERRORS = 4  # by which the two may differ


def rows() -> Iterator[Row]:
    trial = jobs.antidepressant()
    seconds, finite = (
        warm(lambda seed, method=method: jobs.j2r(trial, method, seed)) for method in (LIMIT, pmm.Bayes(M))
    )
    yield Row("J2R, warm, M = infinity", seconds, seconds / finite, "times M = 10,000", at_most=1)
    limit, ordinary = (
        pd.DataFrame([jobs.j2r(trial, method, seed).contrast() for seed in range(SEEDS)])
        for method in (LIMIT, pmm.Bayes(M))
    )
    for name in ("estimate", "se", "p"):
        share = limit[f"mc_{name}"].mean() / ordinary[f"mc_{name}"].mean()
        yield Row(f"its Monte Carlo error in `{name}`", seconds, share, "of that at M = 10,000", at_most=0.25)


def _read(name: str, columns: str, reference: object, events: bool = False, **options: object) -> pmm.Trial:
    roles = dict(zip(("subject", "visit", "arm", "outcome", "baseline"), columns.split()))
    listed = jobs.DATA / f"{name}_events.csv" if events else None
    return pmm.Trial.from_long(jobs.DATA / f"{name}.csv", **roles, reference=reference, events=listed, **options)


def _simulated(n: int, dropout: float) -> pmm.Trial:
    usual = calibration.scenario(effect=True, after="MAR")
    return pmm.Scenario(usual.means, usual.covariance, n, [0, *[dropout] * 3], on_previous=0.5).trial(0)


def trials() -> Iterator[tuple[str, pmm.Trial]]:
    yield "antidepressant", jobs.antidepressant()
    yield "asthma", _read("asthma", "id time treat fev base", 1)
    yield "acupuncture", _read("acupuncture", "id time treat head head_base", 1)
    yield "fev", _read("fev", "USUBJID AVISIT ARMCD FEV1 FEV1_BL", "PBO")
    yield "bcva", jobs.bcva()
    yield "three arms", _read("three_arm", "id week arm score base", "Placebo", events=True)
    yield "diabetes", _read("diabetes", "id week arm change base", "Placebo", events=True, day="day")
    pilot = jobs.DATA / "cdisc_pilot"
    yield (
        "CDISC pilot",
        pmm.Trial.from_adam(pilot / "adqsadas.xpt", adsl=pilot / "adsl.xpt", param="ACTOT", reference="Placebo"),
    )
    yield "simulated, 30 subjects", _simulated(15, 0.1)
    yield "simulated, 40 subjects, heavy drop-out", _simulated(20, 0.25)
    yield "simulated, 200 subjects, heavy drop-out", _simulated(100, 0.35)


def main() -> None:
    lines = [
        f"| trial | missing at the end | M = ∞ | M = {MANY:,} | covariances | estimates differ by | SEs differ by |",
        "| --- | --: | --: | --: | --- | --: | --: |",
    ]
    largest = 0.0
    with quiet():
        for name, trial in trials():
            results = [
                pmm.analyze(trial, "J2R", method=method, visit=trial.visits[-1]) for method in (LIMIT, pmm.Bayes(MANY))
            ]
            limit, many = (result.contrasts() for result in results)
            apart = [
                float((abs(limit[column] - many[column]) / np.hypot(limit[f"mc_{column}"], many[f"mc_{column}"])).max())
                for column in ("estimate", "se")
            ]
            largest = max(largest, *apart)
            cells = [
                f"{100 * (~trial.observed[:, -1]).mean():.0f}%",
                *(f"{table.estimate.iloc[0]:.4f} ({table.se.iloc[0]:.4f})" for table in (limit, many)),
                "weighted" if pmm.fit(trial, strategy="J2R", method=LIMIT).chains is None else "Gibbs",
                *(f"{value:.1f}" for value in apart),
            ]
            lines.append(f"| {name} | {' | '.join(cells)} |")
            print(lines[-1], flush=True)
    pages.replace_table("limit.md", lines)
    if largest > MOST_ERRORS:
        raise SystemExit(f"The limit differs from {MANY:,} imputations by {largest:.1f} Monte Carlo errors.")


if __name__ == "__main__":
    main()
