"""The record of a validation: a page to read, and a table of every figure."""

import os
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jinja2
import pandas as pd

from ..errors import plain
from ..files import atomic
from ..runtime.placement import place
from ..version import __version__
from .comparisons import ERROR, MISSED, NOT_RUN, PASSED, Finding
from .trials import PUBLIC

PAGE = "validation.html"
TABLE = "validation.csv"
LIBRARIES = ("jax", "jaxlib", "numpyro", "equinox", "optax", "numpy", "scipy", "pandas", "formulaic", "pyreadstat")
COLUMNS = ["trial", "comparison", "status", "what", "source", "ours", "theirs", "difference", "tolerance"]


class TrialOutcome(NamedTuple):
    """Where a trial comes from and whether it is at hand, in words; and its file, or what is wrong with that."""

    origin: str
    state: str
    path: Path | None = None
    fault: str = ""


def installation() -> dict[str, str]:
    """Return what is being validated: the versions, the machine, the device and the precision."""
    placement = place()
    return {
        "jaxpmm": __version__,
        "Installed in": str(Path(__file__).parents[1]),
        "Python": platform.python_version(),
        "Libraries": ", ".join(f"{name} {version(name)}" for name in LIBRARIES),
        "System": platform.platform(),
        "Device": f"{len(placement.devices)} x {placement.devices[0].device_kind}",
        "Precision": placement.precision,
        "XLA_FLAGS": os.environ.get("XLA_FLAGS") or "none",
    }


@dataclass(frozen=True)
class Report:
    """One run of the comparisons."""

    started: datetime
    finished: datetime
    installation: Mapping[str, str]
    trials: Mapping[str, TrialOutcome]
    findings: Sequence[Finding]

    @property
    def passed(self) -> bool:
        return self._count(PASSED) > 0 and self._count(MISSED, ERROR) == 0

    @property
    def verdict(self) -> str:
        figures = sum(len(finding.figures) for finding in self.findings)
        if self.passed:
            return f"Passed: all {figures} figures of {self._count(PASSED)} comparisons are within tolerance."
        misses = sum(len(finding.misses) for finding in self.findings)
        return (
            f"Validation failed. Figures out of tolerance: {misses} of {figures}. "
            f"Comparisons that ended in an error: {self._count(ERROR)}."
        )

    @property
    def coverage(self) -> str:
        """Which of the public trials were at hand."""
        public = {name: self.trials[name] for name in PUBLIC}
        groups = {
            "Public trials run": [name for name, trial in public.items() if trial.path],
            "Public trials that were found but are not usable": [name for name, trial in public.items() if trial.fault],
            "Public trials that were not supplied (--data), and not run": [
                name for name, trial in public.items() if not trial.path and not trial.fault
            ],
        }
        return " ".join(f"{heading}: {', '.join(names)}." for heading, names in groups.items() if names)

    def _count(self, *statuses: str) -> int:
        return sum(finding.status in statuses for finding in self.findings)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each figure, and one for each comparison that broke off or was not run."""
        rows = []
        for finding in self.findings:
            which = {"trial": finding.comparison.trial, "comparison": finding.comparison.title}
            for figure in finding.figures:
                status = PASSED if figure.agrees else MISSED
                rows.append({**which, "status": status, **figure._asdict(), "difference": figure.difference})
            if finding.status in (ERROR, NOT_RUN):
                rows.append({**which, "status": finding.status, "what": finding.error})
        table = pd.DataFrame(rows, columns=COLUMNS).rename(columns={"ours": "jaxpmm", "theirs": "outside"})
        return table.assign(
            date=self.started.isoformat(timespec="seconds"),
            version=self.installation["jaxpmm"],
            device=self.installation["Device"],
            precision=self.installation["Precision"],
        )

    def to_html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("jaxpmm.validation", "templates"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            finalize=plain,
        )
        return environment.get_template(PAGE).render(report=self)

    def write(self, folder: Path, overwrite: bool) -> None:
        with (
            atomic.making(folder),
            atomic.writing(folder / PAGE, overwrite) as page,
            atomic.writing(folder / TABLE, overwrite) as table,
        ):
            page.write_text(self.to_html(), "utf-8", errors="backslashreplace")
            self.to_frame().to_csv(table, index=False, errors="backslashreplace")
