"""Every example and snippet gives the right results, and the manual's links and names are true."""

import importlib
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import jaxpmm as pmm
from tests.promises.manuals import code_in
from tests.support import by_hand, pages
from tests.support.cli import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
for module in ROOT.glob("tests/pages/[!_]*.py"):
    importlib.import_module(f"tests.pages.{module.stem}")
NAN = re.compile(r"\bnan\b", re.IGNORECASE)


def code_of(path):
    return path.read_text() if path.suffix == ".py" else code_in(path)


RUNNABLE = [path for path in [*PAGES, *sorted(ROOT.glob("examples/*.py"))] if code_of(path)]


def test_every_page_with_code_has_a_check_of_its_own():
    with_code = [*RUNNABLE, *ROOT.glob("examples/*.ipynb")]  # test_notebooks.py runs the notebooks
    assert sorted(pages.CHECKS) == sorted(path.name for path in with_code), "See tests/support/pages.py."


@pytest.mark.parametrize("path", RUNNABLE, ids=lambda path: path.name)
def test_it_runs_and_its_results_are_right(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = code_of(path)
    printed = []

    def print_and_keep(*values, **options):
        printed.extend(values)
        print(*values, **options)

    names = {"__name__": "__main__", "print": print_and_keep}
    exec(compile(code, path.name, "exec"), names)
    text = capsys.readouterr().out
    assert not NAN.search(text), text
    for table in [value.to_frame() for value in printed if isinstance(value, pmm.Result)]:
        assert np.isfinite(table[["estimate", "se"]]).all(axis=None)  # A result prints NaN as a blank.
    for name in re.findall(r'\.(?:savefig|write|save)\("([^"]+)"', code):
        assert Path(name).stat().st_size
    pages.CHECKS[path.name](pages.Run(names=names, printed=printed, text=text))


def test_the_commands_in_the_manual_give_the_right_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "".join(page.read_text() for page in PAGES).replace("\\\n", " ")
    printed = {"analyze": "", "run": ""}
    for command in set(re.findall(r"^jaxpmm ((?:analyze|run) .*)", text, re.MULTILINE)):
        words = shlex.split(command)
        output = run(*(ROOT / word if "/" in word else word for word in words))
        assert "contrast" in output
        assert not NAN.search(output), output
        printed[words[0]] += output

    j2r = pmm.analyze(pmm.example_trial(), "J2R", method=pmm.Bayes(10_000)).contrast()
    pages.assert_estimate(j2r, by_hand.estimate("J2R"))
    assert re.search(rf"{j2r.estimate:.4f} +{j2r.se:.4f}", printed["analyze"])

    results = pmm.load("results/results.json")
    pages.assert_estimate(results["MAR"].contrast(), by_hand.estimate("MAR", sex=True))
    pages.assert_estimate(results["Jump to reference"].contrast(), by_hand.estimate("J2R", sex=True))
    assert Path("results/results.csv").stat().st_size
    assert "Jump to reference" in Path("results/report.html").read_text()


def test_links_within_the_repository_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https://)([^)#]+)", page.read_text())]
    assert [link for page, link in links if not (link.startswith("https://") or (page.parent / link).exists())] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"](docs/{page.name})" not in readme] == []


def test_the_api_page_names_every_export():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in pmm.__all__ if not re.search(rf"`{name}\b", page)] == ["__version__"]
