"""Plans, messages, plots and output on inputs that mislead or fail."""

import errno
import inspect
import io
import os
import pickle
import re
import resource
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba

import jaxpmm as pmm
from jaxpmm import errors
from jaxpmm.plan import study as running
from jaxpmm.plan.read import read_plan
from jaxpmm.plots import fonts
from tests.support import cases, plans
from tests.support.cli import run

ONE_SIDED = "[primary]\nmargin = 2\nalternative = 'less'\nlevel = 0.975\n"
RESPONDER = "analysis = 'responder'\nat_most = -3\neffect = 'risk difference'\n"
NON_INFERIOR = f"[primary]\n{RESPONDER}margin = -0.1\nalternative = 'greater'\n"
ESCAPE = "\x1b[2J"


@pytest.fixture(scope="module")
def imputed(example):
    return pmm.impute(pmm.fit(example))


def with_column(imputed, **columns):
    trial = imputed.trial
    table = trial.table.assign(**columns)
    return pmm.impute(
        pmm.fit(pmm.Trial.from_long(table, **trial.roles._asdict(), reference="Placebo"), method=pmm.Bayes(20))
    )


def test_a_margin_and_its_direction_do_not_reach_a_risk_difference(tmp_path, imputed):
    with pytest.warns(pmm.PmmWarning) as caught:
        study = pmm.run_plan(plans.write(tmp_path, f"{ONE_SIDED}[[sensitivity]]\nname = 'R'\n{RESPONDER}"))
    assert [str(one.message).split(" =")[0] for one in caught] == [
        "In 'R': margin",
        "In 'R': alternative",
        "In 'R': level",
    ]
    wanted = pmm.responder(imputed, at_most=-3, effect="risk difference")
    pd.testing.assert_frame_equal(study.results["R"].table, wanted.table)
    assert "not margin, alternative (it is for the outcome scale" in study.results["R"].notes["Plan"]


@pytest.mark.parametrize(
    ("primary", "section", "hypothesis", "warned"),
    [
        (ONE_SIDED, "strategy = 'J2R'", (2, "less", 0.975), 0),
        (ONE_SIDED, "analysis = 'mmrm'", (2, "less", 0.975), 0),
        (ONE_SIDED, "alternative = 'two-sided'", (2, "two-sided", 0.95), 1),
        (ONE_SIDED, f"{RESPONDER}margin = -0.1\nalternative = 'greater'", (-0.1, "greater", 0.975), 0),
        ("[primary]\nlevel = 0.9\n", RESPONDER, (0, "two-sided", 0.9), 0),
        (NON_INFERIOR, "at_most = -4", (-0.1, "greater", 0.95), 0),
        (NON_INFERIOR, "at_least = 0", (0, "two-sided", 0.95), 2),
        (NON_INFERIOR, "effect = 'log odds ratio'", (0, "two-sided", 0.95), 2),
        (NON_INFERIOR, "analysis = 'ancova'", (0, "two-sided", 0.95), 2),
        (
            "[primary]\nanalysis = 'mmrm'\nafter_event = false\n",
            "analysis = 'comparator'\nrule = 'LOCF'",  # which takes after_event too
            (0, "two-sided", 0.95),
            0,
        ),
    ],
)
def test_what_a_section_inherits(tmp_path, primary, section, hypothesis, warned):
    with errors.collected() as messages:
        analysis = read_plan(plans.write(tmp_path, f"{primary}[[sensitivity]]\n{section}")).steps[1].analysis
    assert (analysis.margin, analysis.alternative, analysis.level) == hypothesis
    assert len(messages) == warned


def test_a_shift_in_the_outcome_does_not_become_one_in_log_odds(tmp_path, example):
    table = example.table.assign(change=np.sign(example.table.change + 3.0001))
    text = "[primary]\ndelta = { shift = 2 }\n[[sensitivity]]\nseed = 1\n"
    text += "[[sensitivity]]\nanalysis = 'logistic'\nmethod = { name = 'Sequential', family = 'binary' }"
    with errors.collected() as messages:
        steps = read_plan(plans.write(tmp_path, text, table)).steps
    assert [len(step.imputing.delta) for step in steps] == [1, 1, 0]
    assert any(message.startswith("In 'Sensitivity 2': delta") for message in messages)


def test_a_result_that_is_not_significant_is_followed_toward_benefit(tmp_path):
    file = cases.FOLDER / "not_significant.csv"
    data = "".join(f"{key} = '{value}'\n" for key, value in (cases.ROLES | {"file": file.as_posix()}).items())
    (tmp_path / "plan.toml").write_text(f"[data]\n{data}[primary]\n[[tipping]]\naxes = {{ arm = 'A' }}")
    found = pmm.run_plan(tmp_path / "plan.toml").tipping["Tipping 1"]
    surface = found.surface
    distance = found.points[0].crossings[0]
    again = pmm.analyze(cases.trial(file.name), delta=pmm.Delta(-distance, arm="A")).contrast()
    assert again.p == pytest.approx(0.05)
    assert again.estimate < surface(0).estimate < 0
    assert found.ranges[0][0] < -distance

    with pytest.warns(pmm.PmmWarning, match="Not significant"):
        alone = surface.tipping_point().message
    printed = run("tipping", file, *(f"--{key}={value}" for key, value in cases.ROLES.items()))
    for message in (found.messages[0], alone, printed):
        assert "with A lower than P" in message
        shown, error = re.search(r"first holds at delta A = (\S+) \(Monte Carlo error (\S+)\)", message).groups()
        assert abs(float(shown) + distance) <= float(error) / 2
    with pytest.warns(pmm.PmmWarning, match=r"other way, with A higher than P, at delta A = 14\b"):
        surface.tipping_point([1])
    assert pmm.plots.tipping(surface).axes[0].get_xlim() == pytest.approx((-1.5 * distance, 0))


def test_two_plans_in_two_threads_keep_their_own_warnings(tmp_path):
    together = threading.Barrier(2, timeout=60)

    def step_that_warns(step, study, fits):
        together.wait()
        errors.warn(f"from {step.name}")
        together.wait()

    files = [plans.write(tmp_path / name, f"[primary]\nname = '{name}'") for name in "AB"]
    with (
        mock.patch.object(running, "_run", step_that_warns),
        pytest.warns(pmm.PmmWarning),
        ThreadPoolExecutor(2) as pool,
    ):
        studies = list(pool.map(pmm.run_plan, files))
    assert [study.warnings for study in studies] == [["In 'A': from A"], ["In 'B': from B"]]


def test_significant_harm_has_its_own_colour(imputed):
    surface = pmm.surface(imputed, [pmm.Delta(1, arm="Placebo"), pmm.Delta(1, arm="Active")])
    ax = pmm.plots.heatmap(surface, [-20, 20], [-20, 20]).axes[0]
    harm = ax.collections[-1]
    assert tuple(harm.get_facecolor()[0]) == to_rgba(pmm.plots.OTHER_WAY)
    assert surface([-18, 18]).lower > 0 > surface([18, -18]).upper
    assert harm.get_paths()[0].contains_points([(-18, 18), (18, -18), (0, 0)]).tolist() == [True, False, False]
    assert "p < 0.05 with Active higher than Placebo" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_damaged_draws_are_called_damaged():
    with pytest.raises(pmm.DataError, match=r"damaged_draws\.npz.*damaged"):
        pmm.load(cases.FOLDER / "damaged_draws.npz")


@pytest.mark.parametrize("suffix", [".xpt", ".csv", ".parquet"])
@pytest.mark.parametrize("room", [100, 5000])
def test_a_full_disk_is_named_and_nothing_is_left(tmp_path, imputed, suffix, room):
    imputed = with_column(imputed)
    imputed.write(tmp_path / f"fits{suffix}")  # so that nothing is imported or compiled under the limit
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(pmm.PmmError, match=f"full{suffix}.*{os.strerror(errno.EFBIG)}"):
            imputed.write(tmp_path / f"full{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert os.listdir(tmp_path) == [f"fits{suffix}"]


def test_a_name_that_sas_reserves_is_refused(tmp_path, imputed):
    with pytest.raises(pmm.DataError, match=r"'_N_'.*Rename"):
        with_column(imputed, _N_=1).write(tmp_path / "out.xpt")
    assert not os.listdir(tmp_path)


def test_chinese_and_japanese_stay_text_in_a_transport_file(tmp_path, imputed):
    import pyreadstat

    with_column(imputed, 地域="東京", 施設="びょういん").write(tmp_path / "out.xpt")
    table, about = pyreadstat.read_xport(str(tmp_path / "out.xpt"))
    table.columns = about.column_labels
    assert set(zip(table["地域"], table["施設"])) == {("東京", "びょういん")}


@pytest.mark.parametrize("label", ["治療群くすり", "\U0010fff0"])
def test_labels_in_any_script_stay_text_in_a_plot(imputed, label):
    results = {label: pmm.ancova(imputed)}
    svg = io.StringIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = pmm.plots.forest(results)
        figure.savefig(io.BytesIO(), format="png")
        figure.savefig(svg, format="svg")
    assert f">{label}</text>" in svg.getvalue()
    has_no_font = label == "\U0010fff0" or fonts._fallback(frozenset(label)).lacking
    assert [one.category for one in caught] == ([pmm.PmmWarning] if has_no_font else [])


@pytest.mark.parametrize("folder", ["plan.toml/results", "plan.toml", "new/" + "x" * 300, "locked"])
def test_a_folder_that_cannot_be_written_is_refused_before_any_fit(tmp_path, folder):
    plan = plans.write(tmp_path, "[primary]")
    (tmp_path / "locked").mkdir()
    denied = PermissionError(errno.EACCES, "Permission denied")  # a mode would not stop root
    with (
        mock.patch("tempfile.TemporaryFile", side_effect=denied),
        mock.patch.object(running, "_run", side_effect=AssertionError),
        pytest.raises(SystemExit, match=r"Could not (make the folder|write)"),
    ):
        run("run", plan, "--output", tmp_path / folder)
    assert sorted(os.listdir(tmp_path)) == ["locked", "plan.toml"]


def test_a_study_that_cannot_be_written_leaves_no_folder(tmp_path):
    study = pmm.run_plan(plans.write(tmp_path, "[primary]"))
    full = OSError(errno.ENOSPC, "No space left on device")
    with (
        mock.patch("jaxpmm.report.page.render", return_value="page"),
        mock.patch("os.fsync", side_effect=[None, None, full]),
        pytest.raises(pmm.PmmError, match=r"results\.json.*No space"),
    ):
        study.write(tmp_path / "new/results")
    assert os.listdir(tmp_path) == ["plan.toml"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("seed = " + "9" * 5000, "too many digits"),
        ("margin = " + "9" * 400, "'margin' has too many digits"),
        ("seed = 0x" + "f" * 5000, "too many digits"),
        ("analysis = 'responder'\nat_most = 1\neffect = 'odds'", "Unknown effect"),
        ("analysis = 'responder'\nat_most = -50\nof = 'percent change'", "outcome_is"),
        ("delta = { shift = 1, values = 'values.csv' }", "have 3 rows.*1,000 rows"),
        ("delta = { shift = 1, values = 'absent.csv' }", "no such file"),
        ("method = 'CondMean'\ndelta = { shift = 1, values = 'values.csv' }", "one imputation"),
        ("method = { name = 'CondMean', resample = 'bootstrap', b = 20, interval = 'percentile' }", "at least 39"),
        ("name = ['a']", "name must be text"),
        ("analysis = 'mmrm_mixture'\ndropouts = [[1], 2]", "In 'Primary'"),
        ("[[tipping]]\naxes = { arm = 'Active' }\nranges = [[2, 1]]", "end of a range"),
    ],
    ids=lambda value: value[:30],
)
def test_check_refuses_what_run_would(tmp_path, keys, message):
    (tmp_path / "values.csv").write_text("value\n1\n2\n3\n")
    with pytest.raises(SystemExit, match=message):
        run("check", plans.write(tmp_path, f"[primary]\n{keys}"))


def test_a_misspelt_keyword_gets_the_nearest(example, imputed):
    calls = {
        "'visit'": lambda: pmm.ancova(imputed, vist=8),
        "'strategy'": lambda: pmm.analyze(example, stratgy="J2R"),
        "'margin'": lambda: pmm.analyze(example, margn=1),
        "'vcov'": lambda: pmm.mmrm(example, vcv="model"),
        "'chains'": lambda: pmm.Bayes(chain=2),
        "'subject'": lambda: pmm.Trial.from_long(example.table, subjet="subject"),
        "'baseline'": lambda: pmm.Trial.from_wide(example.table, outcomes=[], arm="a", reference=1, baselin="b"),
        "'overwrite'": lambda: imputed.write("out.csv", overwite=True),
    }
    for nearest, call in calls.items():
        with pytest.raises(pmm.PmmError, match=f"Did you mean {nearest}") as caught:
            call()
        assert isinstance(caught.value, TypeError)
    assert pickle.loads(pickle.dumps(pmm.ancova)) is pmm.ancova


def test_every_public_function_and_constructor_is_guarded():
    exports = [getattr(pmm, name) for name in pmm.__all__]
    exports += [pmm.plots.tipping, pmm.plots.heatmap, pmm.plots.forest, pmm.plots.profiles]
    for export in exports:
        function = export.__init__ if inspect.isclass(export) else export
        if inspect.isfunction(function) and function.__module__.startswith("jaxpmm"):
            assert function.__code__ is pmm.ancova.__code__, f"{export} needs @guarded"


def test_terminal_escapes_are_spelled_out(tmp_path):
    text = '[primary]\n[[tipping]]\nname = "\\u001b[2J"\naxes = { arm = "Active", name = "\\u001b[2J" }'
    printed = repr(pmm.run_plan(plans.write(tmp_path, text)))
    with pytest.warns(pmm.PmmWarning) as caught:
        errors.warn(ESCAPE)
    for shown in (printed, str(caught[0].message), str(pmm.DataError(ESCAPE))):
        assert ESCAPE not in shown
        assert r"\x1b[2J" in shown
