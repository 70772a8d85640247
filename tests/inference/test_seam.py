"""An analysis and a strategy that nothing in the package names, taken from docs/extending.md."""

import dataclasses
import inspect
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm import names
from jaxpmm.data.example import PATH
from jaxpmm.inference.base import AnyAnalysis
from jaxpmm.report.explorer import explorer
from jaxpmm.results.rules import Jackknife
from tests.support import plain, trials
from tests.support.cli import run

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text()
ROLES = dict(subject="subject", visit="week", arm="arm", outcome="change", reference="Placebo", baseline="baseline")
FLAGS = [PATH, *(word for role, name in ROLES.items() for word in (f"--{role}", name)), "-m", 200, "--seed", 1]


@pytest.fixture(scope="module")
def own():
    welch, _, method, partial = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    found = {"__name__": "__main__"}
    exec(welch + method.partition("\nunstratified =")[0] + partial.partition("\nhalfway =")[0], found)
    return SimpleNamespace(**found)


def by_hand(imputed, delta=None):
    y = trials.completed(imputed, delta)[:, :, -1]
    treated, control = y[:, imputed.trial.arm == 1], y[:, imputed.trial.arm == 0]
    variances = treated.var(1, ddof=1) / treated.shape[1] + control.var(1, ddof=1) / control.shape[1]
    return plain.rubin(treated.mean(1) - control.mean(1), variances, np.inf)


def assert_is(row, wanted):
    assert {name: row[name] for name in wanted} == pytest.approx(wanted)


def test_it_is_pooled_and_reaches_surfaces_sweeps_and_comparisons(own, example_draws, example_imputed):
    delta = pmm.Delta(1, arm="Active")
    wanted = by_hand(example_imputed, delta.times(2))
    assert_is(own.Welch().run(example_imputed, delta.times(2)).contrast(), wanted)
    assert_is(pmm.surface(example_imputed, delta, analysis=own.Welch)([2])._asdict(), wanted)
    assert_is(pmm.sweep(example_draws, ["J2R"], {delta: [2]}, analysis=own.Welch()).iloc[0], wanted)
    row = pmm.compare(example_draws, [("J2R", delta.times(2))], analysis="welch").contrast()
    assert_is(row, wanted)
    assert row.against == "versus Placebo"


def test_resamples_reach_it_as_data_sets(own):
    imputed = pmm.impute(pmm.fit(trials.trial(), method=pmm.CondMean()))
    wanted = pmm.ancova(imputed, "1").contrast()[["estimate", "se"]].to_dict()
    assert_is(own.Welch().run(imputed).contrast(), wanted)
    with pytest.raises(pmm.PmmError, match="linear in the outcomes"):
        type("Median", (own.Welch,), {"linear": False})().run(imputed)


def test_it_reaches_plans_the_report_and_saved_results(own, example_draws, tmp_path):
    data = "".join(f"{key} = '{value}'\n" for key, value in ROLES.items())
    sensitivity = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]
    (tmp_path / "plan.toml").write_text(
        f"[data]\nfile = '{PATH.as_posix()}'\n{data}[primary]\nmethod = {{ name = 'Bayes', m = 200 }}\nseed = 1\n"
        f"{sensitivity}[[tipping]]\nanalysis = 'welch'\naxes = [{{ arm = 'Active' }}]\n"
    )
    study = pmm.run_plan(tmp_path / "plan.toml")
    result = study.results["Sensitivity 1"]
    unstratified = pmm.fit(example_draws.trial, method=own.Unstratified(500), seed=1)
    assert_is(result.contrast(), by_hand(pmm.impute(unstratified, own.Partial(0.25))))
    point = study.tipping["Tipping 1"].points[0]
    assert by_hand(pmm.impute(example_draws), pmm.Delta(point.delta[0], arm="Active"))["p"] == pytest.approx(0.05)
    study.write(tmp_path)
    assert "versus Placebo" in (tmp_path / "report.html").read_text()
    loaded = pmm.load(tmp_path / "results.json")["Sensitivity 1"]
    pd.testing.assert_frame_equal(loaded.table, result.table)
    assert loaded.terms == own.Welch.terms


def test_it_reaches_the_command_line(own, example_draws, tmp_path):
    options = ["--analysis", "welch", "--strategy", "partial", "--set", "strategy.share=0", "--set", "visit=8"]
    run("analyze", *FLAGS, *options, "--output", tmp_path / "r.json")
    assert_is(pmm.load(tmp_path / "r.json").contrast(), by_hand(pmm.impute(example_draws, "J2R")))


def test_the_command_line_has_every_method_and_direct_analyses(example, tmp_path):
    run(
        "analyze", *FLAGS, "--method", "sequential", "--set", "method.donors=reference", "--output", tmp_path / "a.json"
    )
    wanted = pmm.analyze(example, method=pmm.Sequential(200, "reference"), seed=1)
    pd.testing.assert_frame_equal(pmm.load(tmp_path / "a.json").table, wanted.table)
    run("analyze", *FLAGS[:-4], "--analysis", "mmrm", "--output", tmp_path / "b.json")
    pd.testing.assert_frame_equal(pmm.load(tmp_path / "b.json").table, pmm.mmrm(example).table)
    with pytest.raises(SystemExit, match="Did you mean 'Sequential'"):
        run("analyze", *FLAGS, "--method", "sequentail")


def test_an_installed_package_can_add_names(tmp_path, monkeypatch):
    (tmp_path / "ours.py").write_text("import jaxpmm as pmm\n@pmm.register()\nclass Ours(pmm.J2R): ...\n")
    (tmp_path / "ours-1.dist-info").mkdir()
    (tmp_path / "ours-1.dist-info/METADATA").write_text("Name: ours\nVersion: 1\n")
    (tmp_path / "ours-1.dist-info/entry_points.txt").write_text("[jaxpmm.extensions]\nours = ours\n")
    monkeypatch.syspath_prepend(tmp_path)
    names._import_plug_ins.cache_clear()
    assert names.find(pmm.Strategy, "ours", "strategy").__module__ == "ours"


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(pmm.PmmError, match="jaxpmm's own"):
        pmm.register("j2r")(type("Mine", (), {}))


def test_a_text_column_that_looks_like_numbers_stays_text(tmp_path):
    table = pd.DataFrame({"term": "x", "site": ["007", "Infinity"], "n": [1, 2], "df": [np.inf, np.nan]})
    pmm.Result("Own", table, {}).write(tmp_path / "r.json")
    pd.testing.assert_frame_equal(pmm.load(tmp_path / "r.json").table, table)


def test_a_released_study_opens():
    path = Path(__file__).parents[1] / "storage/released/study-1.json"
    saved = json.loads(path.read_text())["results"]
    for name, result in pmm.load(path).items():
        assert result.table.estimate.tolist() == [row["estimate"] for row in saved[name]["table"]]
        assert result.contrast().term in ("contrast", "log odds ratio")


def test_each_verb_has_the_options_and_defaults_of_its_class():
    names.choices(AnyAnalysis)  # fills the table
    built_in = [kind for kind in names._table if names.is_built_in(kind) and issubclass(kind, AnyAnalysis)]
    assert len(built_in) >= 7
    for kind in built_in:
        namesakes = [other for other in built_in if names.name_of(other) == names.name_of(kind)]  # mmrm has two
        fields = {field.name: field.default for one in [*namesakes, kind] for field in dataclasses.fields(one)}
        _, *parameters = inspect.signature(getattr(pmm, names.name_of(kind))).parameters.values()
        given = {p.name: p.default for p in parameters if p.default is not p.empty and p.name != "delta"}
        assert given == {name: fields[name] for name in given}, kind


def test_the_report_has_no_sliders_for_a_rule_that_it_does_not_know():
    class Wider(Jackknife):
        def combine(self, within, between, xp=np):
            return 4 * between, 0 * between

    class Own(pmm.CondMean):
        def pooling(self, rubin):
            return Wider()

    known, unknown = (pmm.impute(pmm.fit(trials.trial(), method=method)) for method in (pmm.CondMean(), Own()))
    assert explorer(pmm.surface(known, pmm.Delta(1)))["pooling"] == {"kind": "resample"}
    assert explorer(pmm.surface(unknown, pmm.Delta(1))) is None
