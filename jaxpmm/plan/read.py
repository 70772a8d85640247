"""A plan file, with the data that it names."""

import dataclasses
import functools
import hashlib
import tomllib
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..core import limits
from ..core.aliases import FilePath, Notes
from ..data.readers.delimited import decode
from ..data.trial import Trial
from ..errors import PmmError, SpecificationError, check_type, collected, show, unknown, warn
from ..files.atomic import as_path
from ..files.header import check_version
from ..text.labels import DisplayLabels
from . import measurement, values
from .data import DATA_FILES, read_trial
from .endpoints import changed_data, warn_of_lost_keys
from .inheritance import Parent, inherit
from .labelling import Source, read_labels
from .sections import read_analysis, read_tipping
from .showing import Family
from .step import Step, TippingStep
from .values import Table

VERSION = 1
LISTED = ("endpoint", "sensitivity", "tipping", "multiplicity")  # the kinds of section that may be repeated
TOP_KEYS = ("version", "title", "data", "primary", *LISTED, "report")


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    title: str
    primary: str  # the name of the primary analysis
    text: str
    hashes: dict[str, str]  # SHA-256, by the name that the plan gives each file
    trial: Trial  # that of [data]
    steps: list[Step]  # the primary analysis first, and then the other endpoints
    notes: dict[str, Notes]  # what each later step took from [primary] or its endpoint, by its name
    trials: dict[str, Trial]  # each step's, by its name
    parents: dict[str, str | None]  # the analysis that each step follows, by its name
    families: list[Family]
    labels: dict[str, DisplayLabels]  # each step's, by its name

    def without(self, names: Container[str]) -> "Plan":
        """Leave some sections out. One that followed any of them then stands by itself."""
        steps = [step for step in self.steps if step.name not in names]
        parents = {step.name: self.parents[step.name] for step in steps}
        return dataclasses.replace(
            self,
            steps=steps,
            trials={name: self.trials[name] for name in parents},
            parents={name: None if parent in names else parent for name, parent in parents.items()},
            families=[family for family in self.families if family.name not in names],
        )

    def labels_of(self, name: str) -> DisplayLabels:
        """Return what the report calls one step's arms, visits, outcome and population."""
        return self.labels[name]


class Section(NamedTuple):
    kind: str  # "primary", or one of LISTED
    name: str
    keys: Table


def read_plan(path: FilePath) -> Plan:
    """Return the plan and its trial, checked as far as can be without fitting."""
    file = as_path(path)
    text, content = _parse(file, show(str(path)))
    values.check_keys(content, TOP_KEYS, "the plan")
    for name in ("data", "primary"):
        if not isinstance(content.get(name), Mapping):
            raise SpecificationError(f"The plan needs one [{name}] section. `jaxpmm init` writes a plan to start from.")
    sections = list(_sections(content))
    with values.reading("[data]"):
        reader = Reader(content, file.parent)
    for section in sections:
        with values.reading(show(section.name)):
            if sum(other.name == section.name for other in sections) > 1:
                raise SpecificationError("Two analyses have this name. Rename one.")
            reader.add(section)
    with values.reading("[report]"):
        labels = read_labels(content.get("report", {}), reader.sources)
    # Steps that read the same data share one trial, and so their fits. They all call its arms and visits the same.
    labelled: dict[Trial, Trial] = {}
    for name, trial in reader.trials.items():
        labelled.setdefault(trial, dataclasses.replace(trial, labels=labels[name]))
    hashes = {file.name: _hash(file)}
    hashes |= {name: _hash(values.file_in(file.parent, name)) for name in _files(reader.data, sections)}
    return Plan(
        title=values.text(content, "title", f"Analysis of {labels[sections[0].name].outcome}"),
        primary=sections[0].name,
        text=text,
        hashes=hashes,
        trial=labelled[reader.trial],
        steps=reader.steps,
        notes=reader.notes,
        trials={name: labelled[trial] for name, trial in reader.trials.items()},
        parents={name: source.parent for name, source in reader.sources.items()},
        families=reader.families,
        labels=labels,
    )


class Reader:
    """Reads the sections in turn. One can follow only those before it, so `_sections` gives the endpoints early."""

    def __init__(self, content: Table, folder: Path) -> None:
        self.content = content
        self.folder = folder
        self.data: list[Table] = []  # each distinct [data] that has been read
        self.read: list[Trial] = []  # and its trial
        self.trial = self._trial(content["data"])
        self.parents: dict[str, Parent] = {}
        self.steps: list[Step] = []
        self.notes: dict[str, Notes] = {}
        self.trials: dict[str, Trial] = {}
        self.families: list[Family] = []
        self.sources: dict[str, Source] = {}

    def _read(self, data: Table) -> Trial:
        return read_trial(data, self.folder, self.content)

    def _trial(self, data: Table) -> Trial:
        if data not in self.data:
            self.read.append(self._read(data))
            self.data.append(data)
        return self.read[self.data.index(data)]

    def _own_data(self, parent: Parent, changes: object) -> tuple[Table, bool]:
        """Apply a section's changes to [data], and say whether they read another measurement than the parent's."""
        data = changed_data(parent.data, changes)
        if measurement.differs(data, parent.data, measurement.OUTCOME_KEYS):
            return data, True
        if not measurement.differs(data, parent.data, measurement.SOURCE_KEYS):
            return data, False
        assert isinstance(changes, Mapping)
        as_other = changed_data(parent.data, changes, is_other=True)
        try:
            with collected() as messages:
                trial = self.read[self.data.index(data)] if data in self.data else self._read(data)
        except PmmError:
            if as_other == data:
                raise
            warn_of_lost_keys(parent.data, changes)
            return as_other, True  # the parent's levels or logarithm may not suit these values
        is_same = measurement.is_same_measurement(data, trial, parent.data, parent.trial, self.folder)
        if data not in self.data and (is_same or as_other == data):
            self.data.append(data)
            self.read.append(trial)
            for message in messages:
                warn(message)
        if is_same:
            return data, False
        warn_of_lost_keys(parent.data, changes)
        return as_other, True

    def _parent(self, section: Section) -> Parent | None:
        if section.kind in ("primary", "endpoint") and "endpoint" in section.keys:
            raise SpecificationError("The key endpoint is for the sections that follow one. Remove it.")
        if section.kind == "primary":
            if "data" in section.keys:
                raise SpecificationError("The primary analysis's data are those of [data]. Move these keys there.")
            return None
        name = values.text(section.keys, "endpoint", self.steps[0].name)
        if name not in self.parents:
            raise SpecificationError(unknown("endpoint", name, self.parents))
        return self.parents[name]

    def add(self, section: Section) -> None:
        if section.kind == "multiplicity":
            self._add_family(section)
            return
        parent = self._parent(section)
        data = self.content["data"] if parent is None else parent.data
        is_other = False
        if parent is not None and "data" in section.keys:
            data, is_other = self._own_data(parent, section.keys["data"])
        if section.keys.get("strategy") == "events" and "events" not in data:
            raise SpecificationError("strategy = 'events' needs an events table. Name one in [data].")
        trial = self._trial(data)
        read = functools.partial(_step, section, folder=self.folder, trial=trial)
        if parent is None:
            step = read({})
            keys = section.keys
        else:
            step, self.notes[section.name], keys = inherit(read, section.keys, parent, data, trial, is_other)
        step.check(trial)
        self.steps.append(step)
        self.trials[section.name] = trial
        followed = None if parent is None else values.text(section.keys, "endpoint", self.steps[0].name)
        self.sources[section.name] = Source(data=data, trial=trial, parent=followed, is_other=is_other)
        if section.kind in ("primary", "endpoint"):
            name = "[primary]" if parent is None else show(section.name)
            self.parents[section.name] = Parent(name=name, keys=keys, step=step, data=data, trial=trial)

    def _add_family(self, section: Section) -> None:
        keys = {"tests": list(self.parents), **section.keys, "name": section.name}
        family = values.make(Family, keys, "[[multiplicity]]")
        with_results = [step for step in self.steps if not isinstance(step, TippingStep)]
        family.check({step.name: (step.analysis, self.trials[step.name]) for step in with_results})
        self.families.append(family)


def _parse(file: Path, shown: str) -> tuple[str, Table]:
    try:
        if file.stat().st_size > limits.PLAN_BYTES or not file.is_file():
            raise SpecificationError("it is not a plan, which is a short text file.")
        text = decode(file.read_bytes())
        content = tomllib.loads(text)
        values.check_integers(content, "the plan")
        check_version(content.get("version", VERSION), VERSION)
    except OSError as error:
        problem = f"{error.strerror}."
    except PmmError as error:
        problem = str(error)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        problem = f"{error}. Text needs straight quotes, and a path forward slashes."
    except ValueError:  # Python's limit on the digits of an integer
        problem = "a number in it has too many digits."
    else:
        return text, content
    raise SpecificationError(f"Cannot read the plan {shown}: {problem}")


def _sections(content: Table) -> Iterator[Section]:
    yield Section(kind="primary", name=values.text(content["primary"], "name", "Primary"), keys=content["primary"])
    for kind in LISTED:
        tables = content.get(kind, [])
        check_type(kind, tables, list, f"written [[{kind}]], in double brackets")
        for number, keys in enumerate(tables, 1):
            check_type(kind, keys, Mapping, f"written [[{kind}]]")
            yield Section(kind=kind, name=values.text(keys, "name", f"{kind.capitalize()} {number}"), keys=keys)


def _step(section: Section, primary: Table, folder: Path, trial: Trial) -> Step:
    if section.kind == "tipping":
        return read_tipping(section.name, section.keys, primary, folder, trial)
    return read_analysis(section.name, section.keys, primary, folder, trial)


def _files(tables: list[Table], sections: list[Section]) -> Iterator[str]:
    """Return every file that the plan names."""
    for data in tables:
        yield from (data[key] for key in DATA_FILES if isinstance(data.get(key), str))
    for section in sections:
        for key in ("delta", "axes"):
            for delta in values.one_or_more(section.keys.get(key, [])):
                yield from (delta[name] for name in values.DELTA_FILES if name in delta)


def _hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise SpecificationError(f"Cannot read {show(str(path))}: {error.strerror}.") from None
