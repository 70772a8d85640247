import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm.imputation.imputations import Imputations
from tests.support import trials

RELEASED = Path(__file__).with_name("released")


@pytest.mark.parametrize(
    ("strategy", "method"),
    [
        ({"AE": pmm.J2R(reference="B"), "LOE": pmm.Causal(0.5)}, pmm.Bayes(200)),
        ("CR", pmm.CondMean()),
        ("MAR", pmm.Sequential(200, {"AE": pmm.Donors("ccmv", 2)}, bounds=(0, None))),
    ],
)
def test_saved_draws_give_the_same_analysis(messy, tmp_path, strategy, method):
    draws = pmm.fit(messy, pmm.Model("sex + base + arm*week", by_arm=True), strategy, method, seed=4)
    draws.save(tmp_path / "draws.npz")
    loaded = pmm.load(tmp_path / "draws.npz")
    pd.testing.assert_frame_equal(loaded.trial.table, messy.table)
    before, after = (pmm.ancova(pmm.impute(one), "sex") for one in (draws, loaded))
    pd.testing.assert_frame_equal(after.table, before.table, check_exact=True)
    assert after.notes == before.notes


@pytest.mark.parametrize("name", ["condmean", "bayes", "sequential"])
def test_files_of_released_formats_open(name):
    found, wanted = pmm.ancova(pmm.impute(pmm.load(RELEASED / f"{name}-1.npz"))), pmm.load(RELEASED / f"{name}-1.json")
    pd.testing.assert_frame_equal(found.table, wanted.table, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "analysis"), [("estimand", pmm.ancova), ("counts", pmm.negative_binomial), ("times", pmm.cox)]
)
def test_draws_of_version_2_give_the_numbers_that_they_gave(name, analysis):
    found = analysis(pmm.impute(pmm.load(RELEASED / f"{name}-2.npz")))
    pd.testing.assert_frame_equal(found.table, pmm.load(RELEASED / f"{name}-2.json").table, rtol=1e-6)


def test_damaged_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes((RELEASED / "bayes-1.npz").read_bytes()[:-900])
    np.savez(tmp_path / "pickle.npz", header=np.array([print]))
    (tmp_path / "new.json").write_text(json.dumps({"format": "jaxpmm-result", "version": 99}))
    for name, message in [
        ("cut.npz", "damaged"),
        ("pickle.npz", "allow_pickle"),
        ("new.json", "Upgrade"),
        ("x", "No such"),
    ]:
        with pytest.raises(pmm.PmmError, match=message):
            pmm.load(tmp_path / name)


@pytest.mark.parametrize(
    ("suffix", "name"), [("csv", "sex"), ("parquet", "sex"), ("xpt", "sex"), ("xpt", "sex at birth")]
)
def test_completed_data_are_written_in_parts(tmp_path, monkeypatch, suffix, name):
    imputed = pmm.impute(pmm.fit(trials.trial(trials.frame().rename(columns={"sex": name})), method=pmm.Sequential(7)))
    wanted = imputed.to_frame(pmm.Delta(1))
    monkeypatch.setattr(Imputations, "frames", functools.partialmethod(Imputations.frames, rows=700))
    imputed.write(tmp_path / f"all.{suffix}", pmm.Delta(1))
    found = pmm.read_table(tmp_path / f"all.{suffix}").set_axis(wanted.columns, axis=1).reset_index(drop=True)
    found["imputed"] = found.imputed.isin([1, "True"])
    pd.testing.assert_frame_equal(found.fillna(""), wanted.fillna(""), check_dtype=False, rtol=1e-14)
    if (suffix, name) == ("xpt", "sex"):  # pandas has a reader of its own for version 5
        np.testing.assert_allclose(pd.read_sas(tmp_path / "all.xpt", encoding="utf-8").y, wanted.y, 1e-14)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_failed_write_leaves_the_old_file(example_imputed, tmp_path):
    (tmp_path / "all.csv").write_text("mine")
    with pytest.raises(pmm.PmmError, match="exists"):
        example_imputed.write(tmp_path / "all.csv")
    with pytest.raises(pmm.PmmError, match="Unknown arm"):
        example_imputed.write(tmp_path / "all.csv", pmm.Delta(1, arm="None"), overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    data = trials.frame()
    pmm.mmrm(trials.trial(data.assign(arm=data.arm.replace("B", "=1+1")))).write(tmp_path / "r.csv")
    assert set(pd.read_csv(tmp_path / "r.csv").arm) == {"A", "'=1+1"}
