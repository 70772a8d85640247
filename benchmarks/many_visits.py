"""An unstructured MMRM of 1,000 subjects and 50 visits, beside release 0.2.0: python -m benchmarks.many_visits

Each fit has a new process and no cache, so its time includes compiling.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .plans import unpack_release
from .timing import Row, python

SUBJECTS = 1000
VISITS = 50
DROPOUT = 0.3  # by the last visit
GAPS = 0.05  # of the outcomes before drop-out, which gives most subjects a pattern of their own
LEAST_RATIO = 5
MOST_GIGABYTES = 2

FIT = """
import json, resource, sys, time
import jaxpmm as pmm
path, vcov = sys.argv[1:]
trial = pmm.Trial.from_long(
    path, subject="subject", visit="visit", arm="arm", outcome="score", baseline="baseline", reference="Placebo"
)
mmrm = pmm.mmrm
start = time.perf_counter()
contrast = mmrm(trial, vcov=vcov).contrast()
seconds = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([seconds, peak / 1e9, [contrast.estimate, contrast.se, contrast.df]]))
"""


class Measured(NamedTuple):
    seconds: float
    gigabytes: float  # the whole process's peak
    contrast: list[float]  # the last visit's estimate, SE and degrees of freedom


def table(gaps: float = 0, subjects: int = SUBJECTS, visits: int = VISITS) -> pd.DataFrame:
    """Two arms, with a variance that grows and drop-out at an even rate."""
    rng = np.random.default_rng(0)
    visit = np.arange(visits)
    active = np.arange(subjects) % 2
    baseline = rng.normal(20, 4, subjects)
    sd = np.linspace(4, 6, visits)
    covariance = np.outer(sd, sd) * (0.3 + 0.7 * 0.8 ** np.abs(visit[:, None] - visit))
    y = rng.multivariate_normal(np.zeros(visits), covariance, subjects, method="cholesky")
    y += 0.5 * baseline[:, None] - 2 * active[:, None] * visit / visits
    attended = rng.geometric(1 - (1 - DROPOUT) ** (1 / (visits - 1)), subjects)
    missing = (visit >= attended[:, None]) | ((rng.random(y.shape) < gaps) & (visit > 0))
    by_subject = {"subject": np.arange(subjects), "arm": np.where(active, "Active", "Placebo"), "baseline": baseline}
    frame = pd.DataFrame({name: np.repeat(values, visits) for name, values in by_subject.items()})
    return frame.assign(visit=np.tile(visit + 1, subjects), score=np.where(missing, np.nan, y).ravel())


def measure(data: Path, vcov: str = "model", release: Path | None = None) -> Measured:
    """Fit the data in a new process, with this version or with the one in the folder `release`."""
    return Measured(*json.loads(python("-c", FIT, str(data), vcov, folder=release)))


def rows() -> Iterator[Row]:
    job = f"MMRM, {SUBJECTS:,} subjects and {VISITS} visits, with compiling"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        monotone, with_gaps = folder / "monotone.csv", folder / "gaps.csv"
        table().to_csv(monotone, index=False)
        table(GAPS).to_csv(with_gaps, index=False)

        unpack_release(folder)
        old, new = measure(monotone, release=folder), measure(monotone)
        np.testing.assert_allclose(new.contrast, old.contrast, rtol=1e-6)
        yield Row(job, new.seconds, old.seconds / new.seconds, "times as fast as 0.2.0", at_least=LEAST_RATIO)
        for data, words in [(monotone, "Kenward-Roger"), (with_gaps, f"Kenward-Roger and {GAPS:.0%} gaps")]:
            found = measure(data, "kenward-roger")
            yield Row(f"the same, {words}", found.seconds, found.gigabytes, "GB", at_most=MOST_GIGABYTES)


if __name__ == "__main__":
    for row in rows():
        print(row, flush=True)
