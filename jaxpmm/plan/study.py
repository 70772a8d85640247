"""Running a plan, and writing what it gives."""

import dataclasses
import functools
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..core.aliases import FilePath
from ..core.keywords import guarded
from ..errors import PmmError, collected, show, show_all, warn
from ..files.text import to_json, write_csv
from ..results import saved
from ..results.endpoints import chosen_tests
from ..results.multiplicity import procedure_named
from ..results.result import content_of
from .ahead import Work
from .findings import Findings
from .folder import FORMATS, TABLE, WHOLE, chosen_formats, claimed, fill
from .read import read_plan
from .showing import Family
from .step import DirectStep, Step, TippingStep
from .tipping import Tipping, run_tipping
from .values import within

__all__ = ["Study", "Tipping", "run_plan"]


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
        unfinished: Why each section that has no result has none, by name. It is empty unless `run_plan` raised.
    """

    def write(self, folder: FilePath, overwrite: bool = False, formats: str | Sequence[str] = "html") -> None:
        """Write the report, results.csv and results.json. If the report fails, the other two are still written.

        Args:
            folder: Where to write them. It is made if need be.
            overwrite: Whether to replace an earlier run's files. Its reports in other formats are then removed.
            formats: Any of "html", "rtf" and "docx" for the report, and "ard" for its unrounded numbers in ard.csv:
                a list, or one text with commas.
        """
        chosen = chosen_formats(formats)
        with claimed(folder, overwrite) as path:
            write_in(self, path, overwrite, chosen)

    def _content(self) -> dict[str, object]:
        results = self.results | self.multiplicity
        partial = {}
        if self.partial:
            partial = {"partial": self.partial, "unfinished": self.unfinished}
            results = {
                name: dataclasses.replace(result, notes={"Partial": self.partial, **result.notes})
                for name, result in results.items()
            }
        tipping = {
            name: [
                {"axis": axis, "delta": point.delta, "mc_error": point.mc_error, "message": point.message}
                for axis, point in zip(analysis.surface.names, analysis.points)
            ]
            for name, analysis in self.tipping.items()
        }
        return {
            "format": saved.STUDY_FORMAT,
            "version": saved.VERSION,
            **partial,
            "title": self.title,
            "plan": self.plan.text,
            "sha256": self.plan.hashes,
            "warnings": self.warnings,
            "results": {name: content_of(result) for name, result in results.items()},
            "tipping": tipping,
        }


def write_in(study: Study, folder: Path, overwrite: bool, formats: Sequence[str]) -> None:
    """Write a study in a folder that has been claimed. The results outlast a report that fails or is interrupted."""
    table = io.StringIO()
    write_csv(study.to_frame(), table)
    results = {TABLE: table.getvalue(), WHOLE: to_json(study._content())}
    reports = {}
    try:
        from ..report.contents import rendered

        for name, content in rendered(study, formats):
            reports[FORMATS[name]] = content
    except BaseException as error:
        with collected():  # a warning must not take the place of this error
            fill(folder, reports | results, overwrite)
        kept = f"The report could not be finished, but {show_all(reports | results)} are in {show(str(folder))}."
        if isinstance(error, PmmError):
            raise type(error)(f"{error} {kept}") from error
        error.add_note(kept)
        raise
    fill(folder, reports | results, overwrite)


def _run(step: Step, study: Study, work: Work) -> None:
    if not isinstance(step, DirectStep):
        study.imputations[step.name], fits = work.fitted(step)
    if isinstance(step, TippingStep):
        study.tipping[step.name] = run_tipping(step, fits)
        notes = study.tipping[step.name].surface.notes
    else:
        study.results[step.name] = work.result(step)
        notes = study.results[step.name].notes
    notes.update(study.plan.notes.get(step.name, {}))


def _run_family(family: Family, study: Study) -> None:
    names = [step.name for step in study.plan.steps]
    members = dict.fromkeys(test.endpoint for test in chosen_tests(family.tests, names, procedure_named(family.method)))
    if lacking := [name for name in members if name in study.unfinished]:
        study.unfinished[family.name] = f"{show(family.name)} was not computed, since it lacks {show_all(lacking)}."
    else:
        study.multiplicity[family.name] = family.run(study.results)


def _attempt(name: str, work: Callable[[], None], study: Study) -> BaseException | None:
    """Run one section, and return what stopped it, if anything did.

    Its warnings are kept even then, since later sections may share the fit that gave them.
    """
    messages: list[str] = []
    try:
        with within(show(name)), collected() as messages:
            work()
    except (Exception, KeyboardInterrupt) as error:
        for results in (study.results, study.imputations, study.tipping, study.multiplicity):
            results.pop(name, None)
        if isinstance(error, PmmError):
            study.unfinished[name] = str(error)
        elif isinstance(error, KeyboardInterrupt):
            study.unfinished[name] = f"{show(name)} was interrupted."
        else:
            study.unfinished[name] = f"In {show(name)}: {type(error).__name__}: {error}"
        return error
    finally:
        for message in messages:
            warn(f"In {show(name)}: {message}")
    return None


def run_sections(path: FilePath) -> tuple[Study, BaseException | None]:
    """Run every section that can run. Return the study, and the interruption or else the first failure, if any."""
    stopped: BaseException | None = None
    with collected() as messages:
        study = Study(read_plan(path))
        plan = study.plan
        work = Work(plan)
        sections = {step.name: functools.partial(_run, step, study, work) for step in plan.steps}
        sections |= {family.name: functools.partial(_run_family, family, study) for family in plan.families}
        with work.started_ahead():
            for name, section in sections.items():
                if isinstance(stopped, KeyboardInterrupt):
                    study.unfinished[name] = f"{show(name)} was not finished, since the run was interrupted."
                    continue
                error = _attempt(name, section, study)
                if stopped is None or isinstance(error, KeyboardInterrupt):
                    stopped = error
    study.warnings.extend(dict.fromkeys(messages))
    return study, stopped


@guarded
def run_plan(path: FilePath) -> Study:
    """Check a plan file and its data, and run every analysis in it.

    If a section fails, the others still run, and the first failure is then raised. That error, like a
    `KeyboardInterrupt`, has the finished work as its attribute `study`, whose files are marked as partial.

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
    study, stopped = run_sections(path)
    if stopped is not None:
        vars(stopped)["study"] = study
        raise stopped
    for message in study.warnings:
        warn(message)
    return study
