"""Every flag has an effect, or says that it has none."""

import pytest

import jaxpmm as pmm
from tests.support import plans
from tests.support.cli import run

TRIAL = [plans.PATH, *(f"--{key}={value}" for key, value in plans.ROLES.items()), "--reason=reason", "-m", "50"]


def test_set_adds_to_the_delta_of_the_flags(tmp_path, example):
    narrowed = ["--delta=3", "--delta-arm=Active", "--set", "delta.reason=Adverse event"]
    run("analyze", *TRIAL, *narrowed, "--output", tmp_path / "result.json")
    wanted = pmm.analyze(example, method=pmm.Bayes(50), delta=pmm.Delta(3, arm="Active", reason="Adverse event"))
    assert pmm.load(tmp_path / "result.json").contrast().estimate == pytest.approx(wanted.contrast().estimate)


def test_set_adds_to_the_axis_and_better_names_the_arm():
    printed = run("tipping", *TRIAL, "--better=lower", "--set", "axes.reason=Adverse event")
    assert "in favour of Active) tips at delta Active Adverse event = " in printed


@pytest.mark.parametrize(
    ("command", "setting"), [("analyze", "data.where.sex=F"), ("analyze", "endpoint=A"), ("tipping", "ranges=[[0, 1]]")]
)
def test_a_key_that_would_do_nothing_is_refused(command, setting):
    with pytest.raises(SystemExit, match=setting[:4]):
        run(command, *TRIAL, "--set", setting)


def test_a_count_that_the_method_has_not_is_said():
    with pytest.warns(pmm.PmmWarning, match="-m has no effect on cond-mean"):
        run("analyze", *TRIAL, "--method=cond-mean")
