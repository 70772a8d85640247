"""The command line. Each command imports what it needs, so that --help does not wait for JAX."""

import atexit
import gc
import io
import sys
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

from cyclopts import App, Parameter

import jaxpmm as pmm

from ..errors import plain
from ..runtime.cache import use_cache_by_default
from .flags import Columns, Count, Labels, Reading, Section

app = App(name="jaxpmm", help=pmm.__doc__, version=pmm.__version__, default_parameter=Parameter(negative=()))

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
PLOT_DPI = 200
PLOT_POINTS = 61
GARBAGE_THRESHOLD = 200_000  # importing JAX makes many objects and little garbage


def _trial(file: Path, columns: Columns, reading: Reading | None) -> "pmm.Trial":
    from ..plan.data import read_trial

    options = {key: value for key, value in asdict(reading or Reading()).items() if value is not None}
    return read_trial({"file": str(file), **options, **columns.as_keys()}, folder=Path())


@app.command(sort_key=0)
def demo(*, m: Count = 10_000, seed: int = 0, output: Path | None = None, overwrite: bool = False) -> None:
    """Analyse the simulated example trial under jump to reference, and write its report.

    Args:
        m: The number of imputations.
        seed: The seed of the random numbers.
        output: The folder to write in. The default is jaxpmm-demo, with a number after it if that exists.
        overwrite: Replace the files in that folder.
    """
    from ..plan.demo import FOLDER, run_demo, unused_folder
    from ..plan.folder import claimed
    from ..plan.study import write_in

    with claimed(output or (FOLDER if overwrite else unused_folder()), overwrite) as folder:
        study = run_demo(m, seed)
        method = next(iter(study.results.values())).notes["Method"]
        print(f"{study}\n\nMethod: {method}.\n", flush=True)
        write_in(study, folder, overwrite, ["html"])
    print(f"Open {plain(folder / 'report.html')} for the tables, the plots and sliders for the deltas.")


@app.command(sort_key=1)
def analyze(
    file: Path,
    /,
    *,
    columns: Columns,
    reading: Reading | None = None,
    section: Section | None = None,
    delta: float | None = None,
    delta_arm: Labels = None,
    output: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Impute, analyse and pool.

    Args:
        file: The trial, with a row per subject and visit.
        delta: A shift of the imputed values from the event on.
        delta_arm: The arms to shift. The default is all.
        output: A .csv or .json file for the result.
        overwrite: Replace the output if it exists.
    """
    from ..analysis import FitCache
    from ..files import atomic
    from ..plan.sections import read_analysis
    from ..results import saved

    if output is not None:
        atomic.check_target(output, overwrite, saved.SUFFIXES)
    if delta is None and delta_arm:
        raise pmm.PmmError("--delta-arm needs --delta, the size of the shift.")
    keys = (section or Section()).keys({} if delta is None else {"delta": {"shift": delta, "arm": delta_arm}})
    trial = _trial(file, columns, reading)
    step = read_analysis("", keys, primary={}, folder=Path(), trial=trial)
    step.check(trial)
    result = step.run(FitCache(trial))
    print(result)
    if output is not None:
        result.write(output, overwrite)


@app.command(sort_key=2)
def tipping(
    file: Path,
    /,
    *,
    columns: Columns,
    reading: Reading | None = None,
    section: Section | None = None,
    compare: str | None = None,
    delta_arm: Labels = None,
    plot: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Find the shift of the imputed values at which the last visit's contrast stops being significant, or starts.

    Args:
        file: The trial, with a row per subject and visit.
        compare: The arm to compare with the reference, if there are several.
        delta_arm: The arms to shift. The default is the arm compared.
        plot: A .png, .svg or .pdf file for the plot of the estimate against the shift.
        overwrite: Replace the plot if it exists.
    """
    import numpy as np

    from ..analysis import FitCache
    from ..errors import quiet
    from ..files import atomic
    from ..plan.sections import read_tipping

    if plot is not None:
        atomic.check_target(plot, overwrite, PLOT_SUFFIXES)
    trial = _trial(file, columns, reading)
    keys = {"arm": compare, "axes": {"shift": 1, "arm": delta_arm or compare or trial.arms[1:]}}
    step = read_tipping("", (section or Section()).keys(keys), primary={}, folder=Path(), trial=trial)
    if len(step.axes) > 1:
        raise pmm.PmmError("This command follows one axis. For two, write a plan with a [[tipping]] section.")
    if step.ranges is not None and plot is None:
        raise pmm.PmmError("ranges is the range of the plot, and does not limit the search. Add --plot, or remove it.")
    step.check(trial)
    surface = step.surface(FitCache(trial))
    with quiet():  # the message is printed
        point = surface.tipping_point()
    if step.flat:
        point = replace(point, message=step.flat[0])
    print(point)
    if plot is not None:
        ranges = step.ranges or ([(-1, 1)] if step.flat else None)
        values = None if ranges is None else np.linspace(*ranges[0], PLOT_POINTS)
        with atomic.writing(plot, overwrite) as temporary:
            pmm.plots.tipping(surface, values).savefig(temporary, dpi=PLOT_DPI)


@app.command(sort_key=3)
def init(
    file: Path,
    /,
    *,
    output: Path = Path("plan.toml"),
    param: str | None = None,
    reference: str | None = None,
    adsl: Path | None = None,
    where: list[str] | None = None,
    reading: Reading | None = None,
    overwrite: bool = False,
) -> None:
    """Write a plan to start from, with the roles of the columns guessed.

    Args:
        file: The trial, with a row per subject and visit or a row per subject, or an ADaM data set.
        output: The plan to write.
        param: The PARAMCD to analyse, in an ADaM data set that has several.
        reference: The reference arm. The default is the one that is named like a placebo or a control.
        adsl: ADaM's subject-level data set. The default is a file named adsl beside the data.
        where: The rows to keep, as in --where ATPT=SUPINE. It may be repeated.
        overwrite: Replace the plan if it exists.
    """
    from ..files import atomic
    from ..plan.starter import ReadingOptions, starting_plan

    options = {key: value for key, value in asdict(reading or Reading()).items() if value is not None}
    with atomic.writing(output, overwrite) as temporary:
        start = starting_plan(
            file,
            output.resolve().parent,
            cast(ReadingOptions, options),
            param=param,
            reference=reference,
            adsl=adsl,
            where=where or (),
        )
        temporary.write_text(start.text, "utf-8")
    print(f"Wrote {output}. Read and edit it, and then: jaxpmm check {output}", *start.to_do, sep="\n")


@app.command(sort_key=4)
def check(plan: Path, /) -> None:
    """Check a plan and its data, without fitting anything.

    Args:
        plan: The plan, a TOML file.
    """
    from ..plan.read import read_plan

    checked = read_plan(plan)
    print(f"{checked.trial}\n\nThe plan's {len(checked.steps)} analyses are ready to run.")
    for step in checked.steps:
        for note in getattr(step, "flat", {}).values():
            print(plain(f"Note on {step.name!r}: {note}"))


@app.command(sort_key=5)
def run(plan: Path, /, *, output: Path | None = None, overwrite: bool = False, formats: str = "html") -> None:
    """Run a plan, and write its report, results.csv and results.json.

    If a section fails or the run is interrupted, the finished sections are written and marked as partial.

    Args:
        plan: The plan, a TOML file.
        output: The folder to write in. For plan.toml the default is plan-results, beside it.
        overwrite: Replace an earlier run's files, and remove its reports in other formats.
        formats: Any of html, rtf and docx for the report, and ard for its unrounded numbers, with commas between.
    """
    from .running import run_and_write

    run_and_write(plan, output or plan.parent / f"{plan.stem}-results", overwrite, formats)


@app.command(sort_key=6)
def doctor() -> None:
    """List the devices, and check that they give right numbers, and say which precision to use."""
    from .doctor import advice, checks, devices, precisions

    print(devices(), end="\n\n")
    failed = False
    for what, difference, most in checks():
        passed = difference <= most
        failed |= not passed
        print(f"{'ok' if passed else 'FAILED':7}{what}: off by {difference:.1e}, of {most:.1e} allowed")
    if failed:
        raise pmm.PmmError("This device gives wrong numbers. Update JAX and its driver, or set JAX_PLATFORMS=cpu.")
    print(f"\n{advice(precisions())}")


@app.command(sort_key=7)
def validate(*, data: Path | None = None, output: Path | None = None, overwrite: bool = False) -> None:
    """Compare this installation's results with those of R and SAS, and write a dated report. A miss is an error.

    Args:
        data: A folder of the public trials, to run as well as the simulated ones that are installed.
        output: The folder for validation.html and validation.csv. The default is named for the date and time.
        overwrite: Replace those files if they exist.
    """
    from ..validation import run as validation

    validation.validate(data, output, overwrite)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may not have every script
        sys.stdout.reconfigure(errors="backslashreplace")
    use_cache_by_default()
    gc.set_threshold(GARBAGE_THRESHOLD)
    atexit.register(gc.freeze)
    try:
        app(sys.argv[1:])
        sys.stdout.flush()
    except pmm.PmmError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:  # files are explained where they are opened, which leaves a closed pipe or a full disk
        sys.exit(f"Error: {plain(error)}.")
