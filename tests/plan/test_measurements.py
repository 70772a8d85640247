"""Nothing with a unit or a direction passes to another measurement, however a section chooses it."""

import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm.errors import collected
from jaxpmm.plan.read import read_plan
from tests.support import cases

SCALES = pd.read_csv(cases.FOLDER / "two_scales.csv")
EVENTS = pd.read_csv(cases.FOLDER / "two_scales_events.csv")
DATA = """[data]
file = 'both.csv'
events = 'events.csv'
subject = 'subject'
visit = 'week'
arm = 'arm'
outcome = 'score'
baseline = 'base'
reference = 'Placebo'
day = 'day'
better = 'lower'
outcome_is = 'score'
where = { param = 'pain' }
"""
PRIMARY = """[primary]
margin = 2
alternative = 'less'
delta = { shift = 1 }
"""
OTHERS = ["where = { param = 'walk' }", "file = 'walk.csv', where = ''", "file = 'relabelled.csv'"]
POPULATIONS = ["where = { param = 'pain', sex = 'F' }", "file = 'women.csv'"]


@pytest.fixture
def write(tmp_path):
    def plan(text, events=EVENTS):
        walk = SCALES[SCALES.param == "walk"]
        tables = {"both": SCALES, "walk": walk, "relabelled": walk.assign(param="pain"), "events": events}
        for name, table in (tables | {"women": SCALES[SCALES.sex == "F"]}).items():
            table.to_csv(tmp_path / f"{name}.csv", index=False)
        if "women.csv" in text:
            women = events[events.subject.isin(SCALES.subject[SCALES.sex == "F"])]
            women.to_csv(tmp_path / "events of women.csv", index=False)
            text = text.replace("file = 'women.csv'", "file = 'women.csv', events = 'events of women.csv'")
        (tmp_path / "plan.toml").write_text(text)
        return tmp_path / "plan.toml"

    return plan


def read(file):
    with collected() as messages:
        return read_plan(file), " ".join(messages)


@pytest.mark.parametrize("change", OTHERS + POPULATIONS)
def test_only_a_population_inherits(write, change):
    follower = "[[sensitivity]]\nname = 'Follower'\nendpoint = 'E'\n"
    plan, said = read(write(f"{DATA}{PRIMARY}[[endpoint]]\nname = 'E'\ndata = {{ {change} }}\n{follower}"))
    is_other = change in OTHERS
    for step in plan.steps[1:]:
        found = (
            step.analysis.margin,
            step.analysis.alternative,
            len(step.imputing.delta),
            plan.trials[step.name].better,
        )
        assert found == ((0, "two-sided", 0, None) if is_other else (2, "less", 1, "lower"))
        assert (plan.labels[step.name].outcome != plan.labels["Primary"].outcome) == is_other
    assert [f"In 'E': {key} = " in said for key in ("margin", "alternative", "delta")] == [is_other] * 3


@pytest.mark.parametrize(("param", "margin"), [("pain", 2), ("walk", 0)])
def test_other_subjects_inherit_only_for_the_same_rows(write, param, margin):
    women = DATA.replace("'pain'", "'pain', sex = 'F'")
    plan, _ = read(write(f"{women}{PRIMARY}[[endpoint]]\ndata.where = {{ param = '{param}', sex = 'M' }}"))
    assert plan.steps[1].analysis.margin == margin


@pytest.mark.parametrize(
    ("primary", "section", "message"),
    [
        ("strategy.by_reason.Death = { name = 'Composite', value = 40 }", "", "another outcome's"),
        ("strategy.by_reason.Death = { name = 'Composite', value = 40 }", "strategy = { name = 'J2R' }", "another"),
        ("analysis = 'responder'\nat_most = 15", "", "at_most"),
    ],
)
@pytest.mark.parametrize("change", OTHERS[:2])
def test_a_value_or_a_threshold_must_be_given_again(write, change, primary, section, message):
    with pytest.raises(pmm.PmmError, match=f"In 'Endpoint 1'.*{message}"):
        read(write(f"{DATA}[primary]\n{primary}\n[[endpoint]]\ndata = {{ {change} }}\n{section}"))


@pytest.mark.parametrize(("better", "worst"), [("", None), (", better = 'higher'", "min")])
def test_the_worst_value_does_not_follow_another_measurements_direction(write, better, worst):
    primary = "[primary]\nstrategy.by_reason.Death = { name = 'Composite', value = 'worst' }\n"
    plan, said = read(write(f"{DATA}{primary}[[endpoint]]\ndata = {{ {OTHERS[0]}{better} }}"))
    assert ("takes a higher 'score' as worse" in said) == (worst is None)
    if worst:
        trial = plan.steps[1].imputing.analysed(plan.trials["Endpoint 1"])
        assert set(trial.handling.values[trial.replaced[:, -1], -1]) == {pd.Series(trial.y[:, -1]).min()}


def test_a_methods_bounds_stay_behind(write):
    primary = "[primary]\nmethod = { name = 'Sequential', m = 20, bounds = [0, 1000] }\n"
    plan, said = read(write(f"{DATA}{primary}[[endpoint]]\ndata = {{ {OTHERS[0]} }}"))
    assert plan.steps[1].imputing.method == pmm.Sequential(20)
    assert "bounds = [0, 1000] in [primary] does not apply" in said


def test_the_events_tables_handlings_reach_every_section(write):
    events = EVENTS.assign(strategy=EVENTS.reason.map(dict(Rescue="Hypothetical", Death="Hypothetical")).fillna("MAR"))
    sections = "[primary]\nmethod = 'CondMean'\n[[sensitivity]]\nanalysis = 'mmrm'\n[[sensitivity]]\nstrategy = 'MAR'"
    study = pmm.run_plan(write(DATA + sections, events))
    for result in [*study.results.values(), pmm.mmrm(study.plan.trial)]:
        assert result.contrast("High").estimate == pytest.approx(-4.661, abs=5e-4)


def test_a_later_cut_with_a_few_corrections_is_the_same_measurement(write, tmp_path):
    SCALES.assign(score=SCALES.score + (SCALES.index % 50 == 0)).to_csv(tmp_path / "later.csv", index=False)
    plan, said = read(write(f"{DATA}{PRIMARY}[[endpoint]]\ndata.file = 'later.csv'"))
    assert (plan.steps[1].analysis.margin, plan.trials["Endpoint 1"].better) == (2, "lower")
    assert "another outcome" not in said


def test_keys_of_the_data_are_not_lost_in_silence(write):
    sequence = "[[multiplicity]]\nmethod = 'fixed sequence'\ntests = [['E', 'High'], ['Primary', 'High']]"
    _, said = read(write(f"{DATA}[primary]\n[[endpoint]]\nname = 'E'\ndata = {{ {OTHERS[2]} }}\n{sequence}"))
    assert "without outcome_is = 'score' and better = 'lower'" in said
    assert "not known which direction is better for 'E'" in said
    given = f"{OTHERS[2]}, better = 'higher', outcome_is = ''"
    _, said = read(write(f"{DATA}[primary]\n[[endpoint]]\nname = 'E'\ndata = {{ {given} }}\n{sequence}"))
    assert "another outcome" not in said and "direction" not in said
