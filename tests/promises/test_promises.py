"""Released calls keep working, and a version keeps its seeds' numbers."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import jaxpmm as pmm
from jaxpmm.errors import collected
from tests.promises import manuals, surface, workload
from tests.support import trials

HERE = Path(__file__).parent
RELEASES = [pytest.param(json.loads(path.read_text()), id=path.stem) for path in sorted(HERE.glob("calls-*.json"))]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, current):
    """Why a call that suited the released parameters might fail, or mean something else, with the current ones."""
    now = {name: (kind, default) for name, kind, default in current}
    problems = []
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            problems.append(f"{name} is gone")
        elif kind in POSITIONAL and (place >= len(current) or current[place][:2] != [name, kind]):
            problems.append(f"{name} has moved")
        elif default is not None and now[name][1] != default:
            problems.append(f"{name} has another default")
    known = {name for name, _, _ in released}
    required = [name for name, kind, default in current if default is None and not kind.startswith("VAR")]
    return problems + [f"{name} is new and required" for name in required if name not in known]


def test_each_kind_of_break_is_seen():
    def released(a, b=1, *, c=2): ...

    def moved(b, a, *, c=3, d): ...

    def extended(a, b=1, e=0, *, c=2, f=None): ...

    old = surface.parameters(released)
    assert breaks(old, surface.parameters(extended)) == []
    assert breaks(old, surface.parameters(lambda a: 0)) == ["b is gone", "c is gone"]
    assert breaks(old, surface.parameters(moved)) == [
        "a has moved",
        "b has moved",
        "c has another default",
        "d is new and required",
    ]


def lookup(name):
    return surface.find(name) if "." in name else getattr(pmm, name)


@pytest.mark.parametrize("release", RELEASES)
def test_released_import_paths_lead_to_the_exported_objects(release):
    for path in release["paths"]:
        found, name = surface.find(path), path.rpartition(".")[2]
        assert name not in pmm.__all__ or found is getattr(pmm, name), path


@pytest.mark.parametrize("release", RELEASES)
def test_released_signatures_hold(release):
    found = {name: breaks(old, surface.parameters(lookup(name))) for name, old in release["signatures"].items()}
    for owner, members in release["members"].items():
        current = surface.members(lookup(owner))
        for name, old in members.items():
            found[f"{owner}.{name}"] = ["is gone"] if name not in current else breaks(old or [], current[name] or [])
    assert {name: problems for name, problems in found.items() if problems} == {}


@pytest.mark.parametrize("release", RELEASES)
def test_released_flags_hold(release):
    current = surface.flags()
    for command, flags in release["flags"].items():
        assert {name: current[command].get(name, "gone") for name in flags} == flags
        assert [name for name, default in current[command].items() if default is None and name not in flags] == []


@trials.SKIPS_DROPOUTS
@pytest.mark.parametrize(
    "part",
    [*workload.QUICK, *(pytest.param(part, marks=pytest.mark.slow) for part in workload.SLOW)],
    ids=lambda part: part.__name__,
)
def test_a_version_keeps_its_numbers(part):
    recorded = json.loads((HERE / "numbers.json").read_text())
    assert recorded["version"] == pmm.__version__, "Record a new version's with: python -m tests.promises numbers"
    found = {name: workload.numbers(table) for name, table in part()}
    assert list(found) == list(recorded[part.__name__])
    for name, columns in recorded[part.__name__].items():
        for column, values in columns.items():
            ours, wanted = np.array(found[name][column], float), np.array(values, float)
            np.testing.assert_allclose(ours, wanted, rtol=2e-5, atol=1e-7, err_msg=f"{name}: {column}")


def test_every_release_has_its_snippets():
    assert sorted(f"calls-{folder.name}" for folder in manuals.FOLDER.iterdir()) == sorted(
        path.stem for path in HERE.glob("calls-*.json")
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(manuals.FOLDER.glob("*/*.txt")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_released_snippet_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with collected():  # a later release may warn of more
        exec(compile(path.read_text(), path.name, "exec"), {"__name__": "__main__"})
    assert not re.search(r"\bnan\b", capsys.readouterr().out, re.IGNORECASE)
