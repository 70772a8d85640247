"""The report's files are parsed back, and held to the results and to counts made by hand."""

import io
import json
import os
import re
import struct

import docx
import lxml.html
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxpmm as pmm
from jaxpmm.data.example import PATH
from jaxpmm.plan.read import read_plan
from jaxpmm.report import paper, rtf
from jaxpmm.report.blocks import Document, Paragraph, Row, Table
from jaxpmm.report.contents import rendered
from jaxpmm.report.figures import CaptionedFigure
from jaxpmm.report.rounding import fixed
from tests.support import plans
from tests.support.cli import run

ODD = "={\\b x}^2_é <i>针😀"
DATA = pd.read_csv(PATH)
SECTIONS = f"""reason = 'reason'
[primary]
name = 'Main'
method = {{ name = 'Bayes', m = 200 }}
visit = [4, 8]
[[sensitivity]]
name = {json.dumps(ODD + chr(1), ensure_ascii=False)}
analysis = 'responder'
at_most = -8
visit = 8
ratios = true
[[tipping]]
name = 'Tip'
axes = [{{ arm = 'Placebo' }}, {{ arm = 'Active' }}]
[report]
arms = {{ Active = '{ODD}', Placebo = 'Control' }}
visits = {{ 8 = 'End' }}
outcome = 'Score'
decimals = 3
"""
RTF_TOKEN = re.compile(r"\\u(-?\d+)\?|\\([\\{}])|\\([a-z]+)-?\d* ?|([{}\n])|(.)")


def rtf_text(source):
    units = b""
    for unit, literal, word, _, character in RTF_TOKEN.findall(source):
        text = literal or character or ("\n" if word == "line" else "")
        units += struct.pack(">h", int(unit)) if unit else text.encode("utf-16-be")
    return units.decode("utf-16-be")


def rtf_rows(path):
    rows = re.findall(r"^\\trowd.*?^\\intbl\\row", path.read_text("ascii"), re.DOTALL | re.MULTILINE)
    return [[rtf_text(line) for line in row.splitlines() if line.endswith("\\cell")] for row in rows]


def word_rows(path):
    tables = docx.Document(path).tables
    return [[cell.text for cell in {c._tc: c for c in row.cells}.values()] for table in tables for row in table.rows]


def html_tables(page):
    tree = lxml.html.fromstring(page.replace("<br>", "\n"))
    return {
        table.find("caption").text_content().split("\n")[0].partition(". ")[2]: [
            [cell.text_content() for cell in row] for row in table.iter("tr")
        ]
        for table in tree.iter("table")
    }


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    study = pmm.run_plan(plans.write(folder, SECTIONS))
    with pytest.MonkeyPatch.context() as patch:  # drawing is slow, so a blank figure stands for all
        patch.setattr(
            "jaxpmm.report.contents.figures", lambda study: [CaptionedFigure("forest", "Main", ODD, Figure())]
        )
        study.write(folder, formats="html, rtf,docx,ard")
    return study, folder, html_tables((folder / "report.html").read_text("utf-8"))


def read_ard(source):
    return pd.read_csv(source, converters={"stat": float}, dtype={"group2_level": str})


def test_the_three_formats_hold_the_same_cells(written):
    _, folder, tables = written
    rows = [row for table in tables.values() for row in table]
    assert len(rows) > 50
    assert word_rows(folder / "report.docx") == rows
    assert rtf_rows(folder / "report.rtf") == rows


def test_a_table_has_the_results_under_the_plans_labels(written):
    study, _, tables = written
    wanted = [["", f"{ODD}\n(N = 100)", "Control\n(N = 100)"]]
    for visit, label in [(4, "Week 4"), (8, "End")]:
        means = [study.results["Main"].contrast(arm, visit, "lsmean") for arm in ("Active", "Placebo")]
        row = study.results["Main"].contrast(visit=visit)
        wanted += [
            [label],
            ["LS mean (SE)", *(f"{mean.estimate:.3f} ({mean.se:.3f})" for mean in means)],
            ["Difference (95% CI)", f"{row.estimate:.3f} ({row.lower:.3f}, {row.upper:.3f})", ""],
            ["SE", f"{row.se:.3f}", ""],
            ["p-value", f"{row.p:.4f}" if row.p >= 1e-4 else "<0.0001", ""],
        ]
    assert tables["Score: Main"] == wanted


def test_risks_are_percentages_and_ratios_are_ratios(written):
    study, _, tables = written
    rows = {row[0]: row[1:] for row in tables[f"Score: {ODD}\\x01"]}
    result = study.results[ODD + chr(1)]
    risk = result.contrast("Placebo", term="risk")
    assert rows["Risk, % (SE)"][1] == f"{100 * risk.estimate:.1f} ({100 * risk.se:.1f})"
    ratio = result.contrast(term="odds ratio")
    assert rows["Odds ratio (95% CI)"][0] == f"{ratio.estimate:.3f} ({ratio.lower:.3f}, {ratio.upper:.3f})"


def test_the_ard_has_every_result_unrounded(written):
    study, folder, _ = written
    ard = read_ard(folder / "ard.csv").query("context == 'result' and stat_name != 'N'")
    stat = ard.set_index(["analysis", "variable_level", "group1_level", "group2_level", "stat_name"]).stat.to_dict()
    assert len(stat) == len(ard)
    for row in study.to_frame().itertuples():
        key = ("'" * row.analysis.startswith("=") + row.analysis, row.term, row.arm, str(row.visit))
        found = [stat[*key, name] for name in ("estimate", "std.error", "conf.low", "conf.high", "df")]
        assert found == [row.estimate, row.se, row.lower, row.upper, row.df]
        assert stat.get((*key, "p.value")) == (None if row.term in ("lsmean", "risk") else row.p)


def test_the_grid_is_the_analysis_run_again(written):
    study, folder, tables = written
    _, head, *rows = tables["Score: Tip"]
    deltas = [pmm.Delta(float(head[2]), arm="Placebo"), pmm.Delta(float(rows[-1][0]), arm="Active")]
    wanted = pmm.ancova(study.imputations["Tip"], delta=deltas).contrast()
    assert wanted.p > 0.05
    assert rows[-1][2] == f"{wanted.estimate:.3f}\n{wanted.p:.4f}"
    assert rows[0][-1].endswith("*")
    ard = read_ard(folder / "ard.csv").query("context == 'tipping grid' and stat_name == 'estimate'")
    shown = [float(cell.split()[0]) for row in rows for cell in row[1:]]
    np.testing.assert_allclose(ard.stat, shown, atol=5e-4)


def test_the_counts_are_those_of_the_data(written):
    _, _, tables = written
    wide = DATA.pivot(index=["arm", "subject"], columns="week", values="change")

    def cells(mask):
        counts = [mask[arm].sum() for arm in ("Active", "Placebo")]
        return [f"{n} ({n:.1f})" if n else "0" for n in counts]  # of 100

    left = wide[8].isna()
    reason = DATA.groupby(["arm", "subject"]).reason.first()
    events = tables["Intercurrent events and their reasons"]
    assert ["Subjects with an intercurrent event", *cells(left)] in events
    assert ["Adverse event", *cells(left & (reason == "Adverse event"))] in events
    assert ["X X X X", *cells(wide.notna().all(axis=1))] in tables["Missing-data patterns: Score"]
    last = [["End"], ["Observed", *cells(~left)], ["Missing", *cells(left)], ["Imputed", *cells(left)]]
    assert tables["Outcomes observed, set aside and imputed: Main and others"][-4:] == last


def test_headings_repeat_and_stay_with_their_rows(written):
    _, folder, tables = written
    file = docx.Document(folder / "report.docx")
    assert file.styles["Caption"].paragraph_format.keep_with_next
    assert all(table.rows[0]._tr.xpath(".//w:tblHeader") for table in file.tables)
    assert all(table.cell(0, 0).paragraphs[0].paragraph_format.keep_with_next for table in file.tables)
    assert (folder / "report.rtf").read_text().count("\\trhdr") == len(tables) + 1  # the grid's spanner
    assert file.inline_shapes


def test_formats_are_checked_and_old_files_are_noticed(written, tmp_path):
    study, folder, _ = written
    with pytest.raises(SystemExit, match="Unknown format"):
        run("run", folder / "plan.toml", "--output", tmp_path / "new", "--formats", "html,pdf")
    (tmp_path / "report.docx").write_text("mine")
    with pytest.raises(pmm.PmmError, match="exists"):
        study.write(tmp_path, formats=["ard", "docx"])
    assert os.listdir(tmp_path) == ["report.docx"]
    with pytest.raises(pmm.PmmError, match="exists"):
        study.write(tmp_path, formats=["ard"])
    with pytest.warns(pmm.PmmWarning, match="earlier run"):  # with no results.json, it may be the user's own
        study.write(tmp_path, overwrite=True, formats=["ard"])
    assert (tmp_path / "report.docx").exists()


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.text(st.one_of(st.sampled_from("\\{}^_?u1 "), st.characters(exclude_categories=["C", "Z"]))))
def test_any_text_comes_back_from_rtf(text):
    source = rtf.render(Document(title="", blocks=[Paragraph(text)]))
    assert source.isascii()
    assert rtf_text(source.splitlines()[-2]) == text


def test_a_long_table_is_continued_and_loses_no_row():
    rows = [row for visit in range(20) for row in (Row(f"Week {visit}"), *[Row("n", [["1"], ["2"]], True)] * 4)]
    table = Table(title="Long", head=[[""], ["A"], ["B"]], rows=rows, footnotes=["Note"])
    parts = paper.parts(table, paper.Page(*paper.A4))
    assert [row for part in parts for row in part.rows] == rows
    assert all(len(part.rows) <= 35 and not part.rows[0].cells for part in parts)
    assert (parts[-1].title, parts[-1].footnotes) == ("Long (continued)", ["Note"])


def test_halves_round_away_from_zero():
    found = [fixed(*pair) for pair in [(6.25, 1), (-2.675, 2), (-0.004, 2), (1234.5, 0), (-np.inf, 1), (np.nan, 1)]]
    assert found == ["6.3", "-2.68", "0.00", "1235", "-∞", "NE"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("arms = { Activ = 'A' }", "Did you mean 'Active'"),
        ("arms = { Active = 'Placebo' }", "Give each its own"),
        ("arms = ['A', 'B']", "a table from each arm"),
        ("visits = { 9 = 'End' }", "Unknown visit"),
        ("decimals = 1.5", "whole number"),
        ("outcom = 'x'", "Did you mean 'outcome'"),
        ("analyses.Primry.outcome = 'x'", "Did you mean 'Primary'"),
    ],
)
def test_check_refuses_wrong_labels(tmp_path, keys, message):
    with pytest.raises(pmm.PmmError, match=rf"In \[report\]: .*{message}"):
        read_plan(plans.write(tmp_path, f"[primary]\n[report]\n{keys}"))


def test_labels_pass_only_to_the_same_outcome_and_subjects(tmp_path):
    sections = f"""[primary]
[[endpoint]]
name = 'Other'
data = {{ outcome = 'score', baseline = 'baseline' }}
[[sensitivity]]
name = 'Some'
data = {{ where = {{ sex = '{DATA.sex[0]}' }} }}
[report]
outcome = 'Change'
population = 'ITT'
"""
    plan = read_plan(plans.write(tmp_path, sections, DATA.assign(score=DATA.change + DATA.baseline)))
    found = [(labels.outcome, labels.population) for labels in plan.labels.values()]
    assert found == [("Change", "ITT"), ("score", "ITT"), ("Change", "Selected subjects")]


def test_arms_follow_their_numeric_codes(tmp_path):
    arm = DATA.arm.mask((DATA.arm == "Active") & (DATA.subject.isin(DATA.subject.unique()[::3])), "Low")
    table = DATA.assign(arm=arm, armN=arm.map({"Placebo": 0, "Low": 54, "Active": 81}))
    plan = read_plan(plans.write(tmp_path, "[primary]", table))
    assert list(plan.labels_of("Primary").arms) == ["Placebo", "Low", "Active"]


def test_variable_labels_are_the_default(tmp_path):
    labels = {"change": "Change in HAMD", "week": "Study week"}
    pyreadstat.write_xport(DATA, tmp_path / "trial.xpt", column_labels=labels)
    plan = plans.write(tmp_path, "[primary]")
    plan.write_text(plan.read_text().replace(PATH.as_posix(), "trial.xpt"))
    found = read_plan(plan).labels_of("Primary")
    assert (found.outcome, found.visit(8)) == ("Change in HAMD", "Study week 8")


@pytest.mark.slow
def test_a_grid_of_counts_has_multipliers_and_rate_ratios(tmp_path):
    examples = PATH.parents[2] / "examples"
    head = (examples / "exacerbations.toml").read_text().partition("[[sensitivity]]")[0]
    tipping = "[[tipping]]\narm = 'low'\nmethod = { name = 'Bayes', m = 40 }\naxes = [{ arm = 'low' }]"
    (tmp_path / "plan.toml").write_text(head.replace('"data/', f'"{examples.as_posix()}/data/') + tipping)
    study = pmm.run_plan(tmp_path / "plan.toml")
    assert "visit" not in study.layout()[1]
    ard = read_ard(io.StringIO(dict(rendered(study, ["ard"]))["ard"]))
    last = ard.query("context == 'tipping grid' and stat_name == 'estimate'").iloc[-1]
    delta = pmm.Delta(np.log(float(last.group3_level)), arm="low")
    wanted = pmm.negative_binomial(study.imputations["Tipping 1"], "x", delta).ratios().contrast("low")
    assert (last.group3, last.variable_level) == ("Rate multiplier, low", "rate ratio")
    assert last.stat == pytest.approx(wanted.estimate)
