"""A plan keeps the sections that finished, says that they are partial, and shares its folder with no other run."""

import json
import os
import signal
from unittest import mock

import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm import errors
from jaxpmm.plan import study as running
from jaxpmm.plan.folder import claimed
from jaxpmm.report.contents import document_of
from tests.support import plans
from tests.support.cli import run

PLAN = """[primary]
method = { name = 'Bayes', m = 20 }
[[sensitivity]]
name = 'Second'
strategy = 'J2R'
[[sensitivity]]
name = 'Third'
analysis = 'mmrm'
[[tipping]]
name = 'Tipping'
axes = { arm = 'Active' }
[[multiplicity]]
name = 'Early'
method = 'holm'
tests = ['Primary', 'Second']
[[multiplicity]]
name = 'Late'
method = 'holm'
tests = ['Primary', 'Third']
"""
NAMES = ["Primary", "Second", "Third", "Tipping"]


def stopping(names, stop):
    """Let those sections do their work, warn, and then stop."""
    really = running._run

    def run_step(step, study, fits):
        really(step, study, fits)
        if step.name in names:
            stop()

    return mock.patch.object(running, "_run", run_step)


def fail():
    raise pmm.FitError("It does not converge.")


@pytest.fixture
def plan(tmp_path):
    return plans.write(tmp_path, PLAN)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return pmm.run_plan(plans.write(tmp_path_factory.mktemp("whole"), PLAN))


@pytest.mark.parametrize(
    ("failing", "families"),
    [(["Primary"], []), (["Second"], ["Late"]), (["Tipping"], ["Early", "Late"]), (NAMES[:3], [])],
)
def test_the_other_sections_still_run_and_give_the_same(plan, whole, failing, families):
    with stopping(failing, fail), pytest.raises(pmm.FitError, match=f"^In '{failing[0]}': It does") as caught:
        pmm.run_plan(plan)
    study = caught.value.study
    assert [*study.results, *study.tipping] == [name for name in NAMES if name not in failing]
    assert list(study.multiplicity) == families
    assert set(study.unfinished) == {*failing, "Early", "Late"} - set(families)
    for name, result in (study.results | study.multiplicity).items():
        pd.testing.assert_frame_equal(result.table, (whole.results | whole.multiplicity)[name].table)
    text = repr(document_of(study, pictures=False).blocks)
    assert "PARTIAL" in text
    assert "PARTIAL" in repr(study)
    assert ("as in the primary analysis" in text) == ("Primary" not in failing)
    assert study.to_frame().partial.str.contains(failing[0]).all()


def test_a_failed_section_keeps_its_warnings(plan):
    def warn_and_fail():
        errors.warn("The chains disagree.")
        raise ZeroDivisionError

    with stopping(["Primary"], warn_and_fail), pytest.raises(ZeroDivisionError) as caught:
        pmm.run_plan(plan)
    assert caught.value.study.warnings == ["In 'Primary': The chains disagree."]


@pytest.mark.slow
def test_every_file_says_that_it_is_partial(plan):
    import docx

    with stopping(["Second"], fail), pytest.raises(SystemExit, match=r"(?s)does not converge.*PARTIAL"):
        run("run", plan, "--formats", "html,rtf,docx,ard")
    folder = plan.parent / "plan-results"
    assert len(os.listdir(folder)) == 6
    for file in folder.iterdir():
        text = docx.Document(file).paragraphs[1].text if file.suffix == ".docx" else file.read_text("utf-8")
        assert "PARTIAL RESULTS" in text, file.name
    assert all("Partial" in result.notes for result in pmm.load(folder / "results.json").values())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_writes_what_finished(plan, number):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with stopping(["Third"], lambda: signal.raise_signal(number)), pytest.raises(SystemExit) as caught:
            run("run", plan, "--formats", "ard")
    finally:
        signal.signal(signal.SIGINT, before)
    assert caught.value.code == 128 + number
    content = json.loads((plan.parent / "plan-results/results.json").read_text())
    assert list(content["results"]) == ["Primary", "Second"]
    assert list(content["unfinished"]) == ["Third", "Tipping", "Early", "Late"]


def test_nothing_is_written_if_nothing_finished(plan):
    with stopping(NAMES, fail), pytest.raises(SystemExit, match="nothing was written"):
        run("run", plan)
    assert os.listdir(plan.parent) == ["plan.toml"]


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, pmm.FitError])
def test_the_results_outlast_a_report_that_fails(whole, tmp_path, error):
    (tmp_path / "results.json").write_text("earlier")
    (tmp_path / "report.html").write_text("earlier")
    with mock.patch("jaxpmm.report.contents.document_of", side_effect=error), pytest.raises(error):
        whole.write(tmp_path, overwrite=True)
    assert sorted(os.listdir(tmp_path)) == ["results.csv", "results.json"]
    assert list(pmm.load(tmp_path / "results.json")) == [*NAMES[:3], "Early", "Late"]
    assert "partial" not in pd.read_csv(tmp_path / "results.csv")


def test_the_results_outlast_a_report_that_does_not_fit_the_disk(whole, tmp_path):
    with (
        mock.patch("os.fsync", side_effect=[OSError(28, "No space left on device"), *[None] * 4]),
        pytest.raises(pmm.PmmError, match=r"ard\.csv.*were written"),
    ):
        whole.write(tmp_path, formats="ard")
    assert sorted(os.listdir(tmp_path)) == ["results.csv", "results.json"]


def test_two_runs_never_share_a_folder(plan, whole):
    folder = plan.parent / "out"
    with mock.patch.object(running, "_run", side_effect=AssertionError):
        with claimed(folder, overwrite=False), pytest.raises(SystemExit, match="Another run"):
            run("run", plan, "--output", folder, "--overwrite")
        folder.mkdir()
        (folder / "report.rtf").write_text("earlier")
        with pytest.raises(SystemExit, match=r"report\.rtf.*exists"):
            run("run", plan, "--output", folder)
    (folder / "results.json").write_text("earlier")
    with pytest.warns(pmm.PmmWarning, match=r"Removed 'report\.rtf'"):
        whole.write(folder, overwrite=True, formats="ard")
    assert sorted(os.listdir(folder)) == ["ard.csv", "results.csv", "results.json"]
