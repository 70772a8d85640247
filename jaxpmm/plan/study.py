"""Running a plan, and writing what it gives."""

import contextlib
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..analysis import FitCache
from ..core.aliases import FilePath
from ..core.keywords import guarded
from ..errors import SpecificationError, check_choice, collected, show, show_all, warn
from ..files import atomic
from ..files.text import to_json, write_csv
from ..results import saved
from ..results.result import content_of
from .findings import Findings
from .read import read_plan
from .step import DirectStep, Step, TippingStep
from .tipping import Tipping, run_tipping
from .values import within

__all__ = ["Study", "Tipping", "check_folder", "run_plan"]

FORMATS = {"html": "report.html", "rtf": "report.rtf", "docx": "report.docx", "ard": "ard.csv"}
TABLE = "results.csv"
WHOLE = "results.json"


@dataclass(frozen=True, eq=False, repr=False)
class Study(Findings):
    """What `run_plan` returns. Printing it shows each analysis's main contrasts.

    Attributes:
        plan: The plan's `title`, `text` and `trial`, and the `hashes` of its files.
        results: Each analysis's `Result`, by name.
        imputations: The `Imputations` of each analysis that imputes, by name.
        tipping: Each tipping analysis's `surface`, its `points` along each axis and their `messages`, by name.
        warnings: The text of every warning that the analyses gave.
        multiplicity: The adjusted tests of each [[multiplicity]] section, by name.
    """

    def write(self, folder: FilePath, overwrite: bool = False, formats: str | Sequence[str] = "html") -> None:
        """Write the report, results.csv and results.json.

        Args:
            folder: Where to write them. It is made if need be.
            overwrite: Whether to replace those files if they exist.
            formats: Any of "html", "rtf" and "docx" for the report, and "ard" for its unrounded numbers in ard.csv:
                a list, or one text with commas.
        """
        from ..report.contents import rendered

        chosen = chosen_formats(formats)
        folder = check_folder(folder, overwrite, chosen)
        table = io.StringIO()
        write_csv(self.to_frame(), table)
        contents = {FORMATS[name]: content for name, content in rendered(self, chosen).items()}
        contents |= {TABLE: table.getvalue(), WHOLE: to_json(self._content())}
        # All are complete before any takes its place.
        with atomic.making(folder), contextlib.ExitStack() as files:
            for name, content in contents.items():
                temporary = files.enter_context(atomic.writing(folder / name, overwrite))
                temporary.write_bytes(content.encode() if isinstance(content, str) else content)
                atomic.flush(temporary)
        if stale := [file for file in FORMATS.values() if file not in contents and (folder / file).exists()]:
            warn(f"{show_all(stale)} in that folder may be from an earlier run. Add to the formats, or delete it.")

    def _content(self) -> dict[str, object]:
        tipping = {
            name: [
                {"axis": axis, "delta": point.delta, "message": point.message}
                for axis, point in zip(analysis.surface.names, analysis.points)
            ]
            for name, analysis in self.tipping.items()
        }
        return {
            "format": saved.STUDY_FORMAT,
            "version": saved.VERSION,
            "title": self.plan.title,
            "plan": self.plan.text,
            "sha256": self.plan.hashes,
            "warnings": self.warnings,
            "results": {name: content_of(result) for name, result in (self.results | self.multiplicity).items()},
            "tipping": tipping,
        }


def chosen_formats(formats: str | Sequence[str]) -> list[str]:
    given = formats.split(",") if isinstance(formats, str) else formats
    if not isinstance(given, Sequence | set) or not given:
        raise SpecificationError(f"formats must list some of {show_all(FORMATS)}, and is {formats!r}.")
    chosen = [str(name).strip().lower() for name in given]
    for name in chosen:
        check_choice("format", name, FORMATS)
    return [name for name in FORMATS if name in chosen]


def file_names(formats: str | Sequence[str]) -> list[str]:
    return [*(FORMATS[name] for name in chosen_formats(formats)), TABLE, WHOLE]


def check_folder(folder: FilePath, overwrite: bool, formats: str | Sequence[str] = "html") -> Path:
    """Refuse a folder that cannot be made or written in. Only trying tells, and the trial leaves nothing behind."""
    path = atomic.as_path(folder)
    with atomic.making(path, keep=False):
        for name in file_names(formats):
            atomic.check_target(path / name, overwrite)
    return path


def _run(step: Step, study: Study, fits: FitCache) -> None:
    if isinstance(step, TippingStep):
        study.tipping[step.name] = run_tipping(step, fits)
        notes = study.tipping[step.name].surface.notes
    else:
        study.results[step.name] = step.run(fits)
        notes = study.results[step.name].notes
    notes.update(study.plan.notes.get(step.name, {}))
    if not isinstance(step, DirectStep):
        study.imputations[step.name] = step.imputing.impute(fits)


@guarded
def run_plan(path: FilePath) -> Study:
    """Check a plan file and its data, and run every analysis in it.

    Args:
        path: The plan, a TOML file.

    Returns:
        The study, with each analysis's result. Its `write` makes the report.

    Example:
        >>> from pathlib import Path
        >>> pmm.example_trial().table.to_csv("trial.csv", index=False)
        >>> roles = dict(subject="subject", visit="week", arm="arm", outcome="change", reference="Placebo")
        >>> lines = ["[data]", "file = 'trial.csv'", *(f"{key} = '{name}'" for key, name in roles.items())]
        >>> _ = Path("plan.toml").write_text("\\n".join([*lines, "baseline = 'baseline'", "[primary]"]))
        >>> list(pmm.run_plan("plan.toml").results)
        ['Primary']
    """
    with collected() as messages:
        study = Study(read_plan(path))
        fits = {trial: FitCache(trial) for trial in study.plan.trials.values()}
        for step in study.plan.steps:
            with within(show(step.name)):
                _run(step, study, fits[study.plan.trials[step.name]])
        for family in study.plan.families:
            with within(show(family.name)):
                study.multiplicity[family.name] = family.run(study.results)
    study.warnings.extend(dict.fromkeys(messages))
    for message in study.warnings:
        warn(message)
    return study
