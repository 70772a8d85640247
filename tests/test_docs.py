"""Every example, notebook and snippet runs, and the manual's links and names are true."""

import json
import re
import shlex
from pathlib import Path

import pytest

import jaxpmm as pmm
from tests.support.cli import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(path):
    text = path.read_text()
    if path.suffix == ".ipynb":
        return "\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] == "code")
    return text if path.suffix == ".py" else "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))


RUNNABLE = [path for path in [*PAGES, *sorted(ROOT.glob("examples/*.*py*"))] if code_of(path)]


@pytest.mark.parametrize("path", RUNNABLE, ids=lambda path: path.name)
def test_it_runs_and_prints(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(path), path.name, "exec"), {"__name__": "__main__"})
    assert re.search(r"\d", capsys.readouterr().out)


def test_the_commands_in_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "".join(page.read_text() for page in PAGES).replace("\\\n", " ")
    commands = set(re.findall(r"^jaxpmm ((?:analyze|run) .*)", text, re.MULTILINE))
    assert commands
    for command in commands:
        assert "contrast" in run(*(ROOT / word if "/" in word else word for word in shlex.split(command)))


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_api_page_names_every_export():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in pmm.__all__ if not re.search(rf"`{name}\b", page)] == ["__version__"]
