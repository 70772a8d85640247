"""What the report says is true of the run, and on the scale of the table beside it."""

import math
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.errors import collected
from jaxpmm.report.blocks import Paragraph, Sliders
from jaxpmm.report.contents import document_of
from jaxpmm.report.figures import tipping_figures
from jaxpmm.report.tipping_table import _round_values
from jaxpmm.sensitivity.precision import figure
from tests.support import cases, plans
from tests.support.cli import run

FEW = "method = { name = 'Bayes', m = 50 }\n"
WITH_ERROR = r"(-?[\d.]+)(?: times)? \(Monte Carlo error ([\d.]+)\)"


def document(plan):
    with collected():
        study = pmm.run_plan(plan)
    made = document_of(study, pictures=False)
    paragraphs = [block.text for block in made.blocks if isinstance(block, Paragraph)]
    return study, made, " ".join([*paragraphs, *(note for table in made.tables for note in table.footnotes)])


def grid_of(made):
    return next(table for table in made.tables if any(one.context == "tipping grid" for one in table.statistics))


def test_subjects_and_values_are_counted_as_the_listing_has_them(tmp_path):
    sections = f"[primary]\n{FEW}strategy = 'J2R'\ndelta = {{ shift = 1, arm = 'Placebo' }}"
    study, _, text = document(plans.write(tmp_path, sections))
    table = pmm.example_trial().table
    missing = table[table.change.isna()]
    leavers = missing[missing.week == 8]
    assert re.search(rf"under jump to reference[^.]*, for {len(leavers)} subjects", text)
    moved = len(study.imputations["Primary"].shifts(pmm.Delta(1, arm="Placebo")))
    assert f"({moved} of {(missing.arm == 'Placebo').sum()} imputed values in that arm)" in text


def test_a_response_rate_is_not_called_a_change_or_a_rank(tmp_path):
    sections = f"better = 'lower'\n[primary]\n{FEW}analysis = 'responder'\nat_most = -8\nstrategy = 'Composite'"
    _, _, text = document(plans.write(tmp_path, sections))
    assert re.search(r"The endpoint was response[^.]*a higher response rate is better", text)
    assert "-8" in text
    assert "lower value is better" not in text
    assert "rank" not in text


def test_a_plain_ancova_of_locf_claims_no_adjustment(tmp_path):
    sections = "outcome_is = 'change'\n[primary]\nanalysis = 'comparator'\nrule = 'LOCF'\nadjust = 'baseline + sex'\n"
    study, _, text = document(plans.write(tmp_path, f"{sections}weights = 'equal'"))
    assert "Kenward" not in text + repr(study.results["Primary"])
    assert "equal" in text
    usual = pmm.comparator(study.plan.trial, "LOCF", "baseline + sex")
    assert study.results["Primary"].table.estimate[0] != pytest.approx(usual.table.estimate[0])


def test_a_label_is_never_cut_into_sentences(tmp_path, example):
    name = "Placebo; usual care"
    plan = plans.write(tmp_path, f"[primary]\n{FEW}strategy = 'J2R'", example.table.replace("Placebo", name))
    plan.write_text(plan.read_text().replace("'Placebo'", repr(name)))
    _, _, text = document(plan)
    assert text.lower().count("usual care") == text.count(name) > 0


@pytest.mark.slow
def test_the_versions_are_of_what_was_used():
    code = "import jaxpmm as pmm; print(pmm.mmrm(pmm.example_trial()).notes['Run']); import numpyro; "
    code += "from jaxpmm.results.result import versions; print(versions())"
    before, after = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert ["scipy" in before, "numpyro" in before, "numpyro" in after] == [True, False, True]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.floats(-50, -0.1), st.floats(0.1, 50))
def test_a_grid_runs_from_end_to_end_through_zero(low, high):
    values = _round_values(low, high, 8)
    assert (values[0], values[-1], 0 in values) == (low, high, True)


@pytest.mark.parametrize("better", ["lower", "higher", None])
def test_benefit_and_harm_have_their_own_marks(tmp_path, better):
    direction = f"better = '{better}'\n" if better else ""
    axes = "[[tipping]]\naxes = [{ arm = 'Placebo' }, { arm = 'Active' }]\nranges = [[-21, 21], [-21, 21]]"
    study, made, text = document(plans.write(tmp_path, f"{direction}[primary]\n{FEW}{axes}"))
    grid = grid_of(made)
    marks = {(float(cell[0]) < 0, cell[1][-1]) for row in grid.rows for cell in row.cells if not cell[1][-1].isdigit()}
    assert marks == {(better != "higher", "*"), (better == "higher", "\N{DAGGER}")}
    good, bad = ("the effect in favour of Active", "the effect in favour of Placebo")
    if better is None:
        good, bad = "Active lower than Placebo", "Active higher than Placebo"
    assert {f"* p < 0.05 with {good}.", f"\N{DAGGER} p < 0.05 with {bad}."} <= set(grid.footnotes)
    assert (grid.rows[0].stub, grid.rows[-1].stub) == ("-21", "21")
    assert "from -21 to 21" in text
    legend = pmm.plots.heatmap(study.tipping["Tipping 1"].surface, [-21, 21], [-21, 21]).axes[0].get_legend()
    hatched = [key.get_label() for key in legend.legend_handles if getattr(key, "get_hatch", str)()]
    assert hatched == [f"p < 0.05 with {bad}"]


def test_a_margin_is_a_ratio_beside_ratios(tmp_path, example):
    table = example.table.assign(change=np.exp(example.table.change / 20))
    test = f"margin = {math.log(1.3)}\nalternative = 'less'\n"
    _, made, _ = document(plans.write(tmp_path, f"log = true\n[primary]\n{FEW}ratios = true\n{test}", table))
    assert "that the ratio of geometric means is below 1.3." in " ".join(made.tables[0].footnotes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effect", "margin", "summary", "beside"),
    [
        ("log odds ratio", math.log(0.8), "odds ratio is above 0.8.", "above 0.8 (odds ratio)"),
        ("risk difference", -0.1, "risk difference is above -10%.", "above -10%"),
    ],
)
def test_a_margin_is_on_the_scale_of_the_grid(tmp_path, effect, margin, summary, beside):
    keys = f"analysis = 'responder'\nat_most = -8\neffect = '{effect}'\nmargin = {margin}\nalternative = 'greater'\n"
    keys += "ratios = true\n" * (effect == "log odds ratio")
    _, made, _ = document(plans.write(tmp_path, f"[primary]\n{FEW}{keys}[[tipping]]\naxes = {{ arm = 'Active' }}"))
    assert summary in " ".join(made.tables[0].footnotes)
    assert beside in " ".join(grid_of(made).footnotes)
    assert beside in next(block for block in made.blocks if isinstance(block, Sliders)).surface["above"]


def assert_honest(printed, error):
    """The last digit printed is in the place of the error's first, or before it."""
    last_place = 10.0 ** -len(printed.partition(".")[2])
    assert last_place > min(float(error), 9) / 10


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(-900, 900), st.floats(1e-3, 50))
def test_a_figure_has_the_digits_that_its_error_allows(value, error):
    printed = figure(value, error)
    assert_honest(printed, error)
    assert abs(float(printed) - value) <= max(0.53 * error, 5.1e-4 * abs(value))


@pytest.mark.slow
def test_every_tipping_point_is_printed_with_its_error(tmp_path):
    study, _, text = document(plans.write(tmp_path, f"[primary]\n{FEW}[[tipping]]\naxes = {{ arm = 'Active' }}"))
    surface = study.tipping["Tipping 1"].surface
    point = surface.tipping_point()
    legend = tipping_figures(study, "Tipping 1")[0].figure.axes[0].get_legend()
    flags = [f"--{key}={value}" for key, value in plans.ROLES.items()]
    printed = run("tipping", plans.PATH, *flags, "-m", "50")
    k0 = pmm.tipping_k0(study.imputations["Primary"].draws, alpha=0.01)
    for message in [
        repr(point),
        repr(study),
        printed,
        repr(surface.smallest_tipping()),
        legend.get_texts()[2].get_text(),
        repr(k0),
    ]:
        pairs = re.findall(WITH_ERROR, " ".join(message.split()))
        assert pairs, message
        for pair in pairs:
            assert_honest(*pair)
        assert f"{point.delta[0]:.3f}" not in message
    shown, error = re.search(WITH_ERROR, point.message).groups()
    assert float(error) == pytest.approx(point.mc_error[0], rel=0.05)
    assert f"raised by {shown}." in text
    assert f"error of this tipping point is {error}." in text


@pytest.mark.parametrize("analysis", ["", pytest.param("analysis = 'responder'\nat_most = 0", marks=pytest.mark.slow)])
def test_an_arm_that_nobody_leaves_is_a_flat_axis(tmp_path, analysis):
    file = cases.FOLDER / "tipping_one_arm_complete.csv"
    plan = tmp_path / "plan.toml"
    run("init", file, "--output", plan)
    data = plan.read_text().partition("[primary]")[0]
    (active,) = set(pd.read_csv(file).arm) - {"Placebo"}
    assert "'delta Placebo' is flat" in run("check", plan)
    plan.write_text(
        f"{data}[primary]\n{FEW}{analysis}\n[[tipping]]\naxes = [{{ arm = '{active}' }}, {{ arm = 'Placebo' }}]"
    )
    study, made, text = document(plan)
    assert not study.warnings
    assert "'delta Placebo' is flat" in text
    assert len({repr(row.cells) for row in grid_of(made).rows}) == 1
    assert active in tipping_figures(study, "Tipping 1")[0].figure.axes[0].get_xlabel()


def test_a_flat_axis_on_the_command_line(tmp_path):
    flags = [
        "--subject",
        "id",
        "--visit",
        "week",
        "--arm",
        "arm",
        "--outcome",
        "y",
        "--baseline",
        "base",
        "--reference",
        "Placebo",
        "-m",
        "50",
    ]
    file = cases.FOLDER / "tipping_one_arm_complete.csv"
    assert "is flat" in run("tipping", file, *flags, "--delta-arm", "Placebo", "--plot", tmp_path / "flat.svg")
    assert (tmp_path / "flat.svg").exists()
