"""What each release stored opens whole, and gives the numbers, notes and warnings that it gave."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm.errors import collected
from tests.storage import kept

DRAWS = sorted(kept.RELEASED.glob("*/*.npz"))
RESULTS = sorted(kept.RELEASED.glob("*/*.*.json"))
PLANS = sorted(kept.RELEASED.glob("*/plans/*.toml"))
# Since 0.2.0, a new fit's Monte Carlo errors count its chains, and the interaction test has a small-sample df.
CORRECTED = ("mc_estimate", "mc_se", "mc_p", "interaction_df2", "interaction_p")
OWN_TESTS = ["cmh test", "rank test"]  # which a family now takes, in place of an estimate's Wald test
DUNNETTS = ["p_adjusted", "lower_adjusted", "upper_adjusted"]  # whose integral in 0.2.0 was good to four decimals
STUDIES = [plan.with_suffix(".json") for plan in PLANS]


def name_of(path):
    return f"{path.relative_to(kept.RELEASED).parts[0]}-{path.stem}"


NOT_COMPARED = ("Run", "Overlap", "No effect")  # the versions, and the notes that 0.3.0 added


def read(path):
    return json.loads(path.read_text())


def as_far_as(stored, found):
    """`found` without the keys that have been added since."""
    if isinstance(stored, dict) and isinstance(found, dict):
        return {key: as_far_as(stored[key], found[key]) for key in stored if key in found}
    if isinstance(stored, list) and isinstance(found, list) and len(stored) == len(found):
        return [as_far_as(*pair) for pair in zip(stored, found)]
    return found


def words(result):
    return result.title, [(heading, note) for heading, note in result.notes.items() if heading not in NOT_COMPARED]


def assert_same(found, wanted, rtol, corrected=()):
    assert list(found.table) == list(wanted.table)
    ours, theirs = (result.table.drop(columns=list(corrected), errors="ignore") for result in (found, wanted))
    pd.testing.assert_frame_equal(ours, theirs, rtol=rtol, atol=1e-7)
    assert words(found) == words(wanted)


def test_every_case_has_its_files():
    assert {path.stem for path in DRAWS} == set(kept.CASES)
    assert {path.stem for path in RESULTS} == {
        f"{name}.{label}" for name, case in kept.CASES.items() for label in case.analyses
    }
    assert PLANS


@pytest.mark.parametrize("path", DRAWS, ids=name_of)
def test_draws_open_whole(path):
    stored = read(path.with_suffix(".json"))["draws"]
    stored["method"] = stored["method"].get("asked", stored["method"])  # which 0.2.0 wrapped, for counts and times
    assert as_far_as(stored, kept.contents(pmm.load(path))) == stored


@pytest.mark.parametrize("path", [*RESULTS, *STUDIES], ids=name_of)
def test_results_open_whole(path, tmp_path):
    opened, stored = pmm.load(path), read(path)
    if isinstance(opened, dict):
        assert list(opened) == list(stored["results"])
    pairs = zip(opened.values(), stored["results"].values()) if isinstance(opened, dict) else [(opened, stored)]
    for result, content in pairs:
        result.write(tmp_path / "again.json", overwrite=True)
        content.pop("version", None)
        assert as_far_as(content, read(tmp_path / "again.json")) == content


@pytest.mark.slow
@pytest.mark.parametrize("path", RESULTS, ids=name_of)
def test_draws_give_what_they_gave(path):
    name, label = path.stem.split(".")
    draws = pmm.load(path.with_name(f"{name}.npz"))
    with collected() as warnings:
        found = kept.CASES[name].analyses[label](draws)
    assert_same(found, pmm.load(path), rtol=1e-6)
    assert warnings == read(path.with_name(f"{name}.json"))["warnings"][label]


@pytest.mark.slow
@pytest.mark.parametrize("path", PLANS, ids=name_of)
def test_an_example_plan_gives_what_it_gave(path):
    with collected():
        study = pmm.run_plan(path)
    wanted, stored = pmm.load(path.with_suffix(".json")), read(path.with_suffix(".json"))
    found = study.results | study.multiplicity
    assert (list(found), list(study.tipping)) == (list(wanted), list(stored["tipping"]))
    assert study.warnings == stored["warnings"]

    # A later version may fit counts and times to event with other random numbers. workload.py holds this version's.
    may_move = isinstance(study.plan.trial, pmm.Counts | pmm.TimeToEvent) and pmm.__version__ != path.parents[1].name
    for name, result in found.items():
        if may_move and name in study.imputations:
            ours, theirs = result.table, wanted[name].table
            pd.testing.assert_frame_equal(ours.select_dtypes(exclude=float), theirs.select_dtypes(exclude=float))
            assert (abs(ours.estimate - theirs.estimate) <= 4 * np.hypot(ours.mc_estimate, theirs.mc_estimate)).all()
        elif name in study.multiplicity and result.table.term.isin(OWN_TESTS).all():
            tested = [study.results[row.endpoint].contrast(row.arm, term=row.term) for row in result.table.itertuples()]
            assert result.table.p.tolist() == [row.p for row in tested]
            assert result.table[["endpoint", "arm"]].equals(wanted[name].table[["endpoint", "arm"]])
        elif "lower_adjusted" in result.table:
            assert_same(result, wanted[name], rtol=2e-5, corrected=[*CORRECTED, *DUNNETTS])
            np.testing.assert_allclose(result.table[DUNNETTS], wanted[name].table[DUNNETTS], rtol=0, atol=1e-4)
        else:
            assert_same(result, wanted[name], rtol=2e-5, corrected=CORRECTED)
    for name, points in {} if may_move else stored["tipping"].items():
        for ours, theirs in zip(study.tipping[name].points, points, strict=True):
            np.testing.assert_allclose(ours.delta, np.array(theirs["delta"], float), rtol=2e-5)
