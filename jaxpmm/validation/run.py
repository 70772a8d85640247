"""`jaxpmm validate`: find the trials, run the comparisons, and write the report."""

import os
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from ..errors import PmmError, SpecificationError, plain, show, show_all
from ..files import atomic
from .comparisons import COMPARISONS, Comparison, Finding
from .report import PAGE, TABLE, Report, TrialOutcome, installation
from .trials import PUBLIC, SIMULATED, PublicTrial


def validate(
    data: Path | None = None, output: Path | None = None, overwrite: bool = False, say: Callable[[str], None] = print
) -> Report:
    """Run every comparison whose trial is at hand, and write the report, whatever they find.

    Args:
        data: A folder of the public trials. Without it, only the project's simulated trials are run.
        output: The folder to write in. The default is named for the date and time.
        overwrite: Whether to replace a report that is there.
        say: What to do with each line of progress.

    Returns:
        The report, if nothing failed.

    Raises:
        PmmError: A figure missed, a comparison broke off, or a public trial is not the one that the figures are of.
    """
    started = datetime.now().astimezone()
    folder = atomic.as_path(output or f"validation-{started:%Y-%m-%d-%H%M%S}")
    with atomic.making(folder, keep=False):
        for name in (PAGE, TABLE):
            atomic.check_target(folder / name, overwrite)
    trials = find_trials(data)
    facts = installation()
    say(f"jaxpmm {facts['jaxpmm']} on {facts['Device']}, {facts['Precision']}\n")

    findings = []
    for comparison in COMPARISONS:
        findings.append(_run(comparison, trials[comparison.trial]))
        if data is not None or comparison.trial in SIMULATED:
            say(str(findings[-1]))
    report = Report(started, datetime.now().astimezone(), facts, trials, findings)
    report.write(folder, overwrite)

    say(f"\n{report.coverage}\nWrote {plain(folder / PAGE)}, with {TABLE} beside it.")
    if not report.passed:
        raise PmmError(report.verdict)
    say(report.verdict)
    return report


def find_trials(data: Path | None) -> dict[str, TrialOutcome]:
    """Return every trial of the comparisons, with its file if it is at hand."""
    trials = {
        name: TrialOutcome("Simulated for this project", "installed with jaxpmm", path)
        for name, path in SIMULATED.items()
    }
    if data is None:
        return trials | {name: TrialOutcome(trial.origin, "not supplied") for name, trial in PUBLIC.items()}

    folder = atomic.as_path(data)
    if not os.path.isdir(folder):
        raise SpecificationError(
            f"There is no folder {show(str(folder))}. Give --data the folder of the public trials."
        )
    public = {name: _look_for(trial, folder) for name, trial in PUBLIC.items()}
    if not any(trial.path or trial.fault for trial in public.values()):
        names = [trial.files[0].name for trial in PUBLIC.values()]
        raise SpecificationError(
            f"{show(str(folder))} holds none of the public trials: {show_all(names, len(names))}. "
            "Give the folder that holds them, or leave out --data."
        )
    return trials | public


def _look_for(trial: PublicTrial, folder: Path) -> TrialOutcome:
    outcomes = folder / trial.files[0].name
    if not os.path.lexists(outcomes):
        return TrialOutcome(trial.origin, f"not found: {outcomes}")
    try:
        for file in trial.files:
            file.check(folder)
    except PmmError as error:
        return TrialOutcome(trial.origin, f"found but not usable: {outcomes}", fault=str(error))
    return TrialOutcome(trial.origin, f"found, with the expected values: {outcomes}", outcomes)


def _run(comparison: Comparison, trial: TrialOutcome) -> Finding:
    if trial.path is None:
        return Finding(comparison, error=trial.fault)
    return comparison.run(trial.path)
