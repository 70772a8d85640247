"""`jaxpmm init` writes a plan that checks."""

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm.cli import commands as cli
from jaxpmm.plan.read import read_plan
from tests.support import adam, cases, shared, trials

PILOT = ["adlbc.parquet", "advs.parquet", "adqsadas.xpt", "adqscibc.xpt"]


def started(file, folder, **flags):
    cli.init(file, output=folder / "plan.toml", overwrite=True, **flags)
    return read_plan(folder / "plan.toml")


def test_a_wide_file(tmp_path):
    wide = trials.frame().pivot(index=["id", "arm", "base"], columns="week", values="y")
    wide = wide.add_prefix("hamd").reset_index()
    wide.rename(columns={"base": "hamd0"}).to_csv(tmp_path / "wide.csv", index=False)
    trial = started(tmp_path / "wide.csv", tmp_path, reference="A").trial
    assert (trial.visits, trial.roles.baseline) == (trials.WEEKS, "hamd0")
    np.testing.assert_allclose(trial.y, trials.trial().y)


@pytest.mark.parametrize("arms", ["AB", "ABC"])
def test_there_is_a_tipping_section_though_the_reference_is_not_guessed(tmp_path, capsys, arms):
    trials.frame(arms=arms).to_csv(tmp_path / "data.csv", index=False)
    plan = tmp_path / "plan.toml"
    cli.init(tmp_path / "data.csv", output=plan)
    assert "Fill in reference" in capsys.readouterr().out
    plan.write_text(plan.read_text().replace('reference = ""', 'reference = "B"'))
    assert read_plan(plan).steps[-1].name == "Tipping"


def test_adsl_is_found_and_its_population_named(tmp_path):
    trial = started(cases.FOLDER / "screen_failures.csv", tmp_path).trial
    assert "population SAFFL, which leaves out 12" in repr(trial)


def test_a_time_point_is_chosen_and_can_be_given(tmp_path, capsys):
    assert "ATPT is 'STANDING'" in repr(started(cases.FOLDER / "time_points.csv", tmp_path).trial)
    assert "choose ATPT" in capsys.readouterr().out
    assert "ATPT is 'SUPINE'" in repr(started(cases.FOLDER / "time_points.csv", tmp_path, where=["ATPT=SUPINE"]).trial)


def test_unclear_visits_are_listed_and_a_constant_is_refused(tmp_path):
    bds = adam.data_sets(trials.frame())[0].replace("Twelve", "Week 12/EOT")
    bds.to_csv(tmp_path / "bds.csv", index=False)
    assert started(tmp_path / "bds.csv", tmp_path, param="SCORE", reference="A").trial.visits[-1] == "Week 12/EOT"
    bds.drop(columns="CHG").to_csv(tmp_path / "bds.csv", index=False)
    with pytest.raises(pmm.DataError, match="the same for every subject"):
        started(tmp_path / "bds.csv", tmp_path, param="OTHER")


@pytest.mark.parametrize(("name", "param"), [("adlbc.parquet", "GLUC"), ("advs.parquet", "PULSE")])
@trials.IMPUTES_THE_DEAD
def test_the_pilot(tmp_path, name, param):
    trial = started(shared.path(f"data/cdisc_pilot/{name}"), tmp_path, param=param).trial
    assert len(trial.visits) == 9
    assert pd.notna(trial.baseline).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", PILOT)
@trials.IMPUTES_THE_DEAD
def test_every_parameter_of_the_pilot(tmp_path, name):
    file = shared.path(f"data/cdisc_pilot/{name}")
    for param in pmm.read_table(file)["PARAMCD"].unique():
        if param == "HEIGHT":  # measured at screening alone
            with pytest.raises(pmm.DataError, match="measured after baseline"):
                started(file, tmp_path, param=param)
        else:
            assert len(started(file, tmp_path, param=param).trial.subjects) > 240
