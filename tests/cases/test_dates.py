"""Events that are given by day or date, each with its right place or the message that it must get."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxpmm as pmm
from jaxpmm.data.days import read_dates
from jaxpmm.data.events import is_death
from tests.support import cases, shared

ROLES = dict(subject="id", visit="week", arm="arm", outcome="y", reference="Placebo", baseline="base")
STOPPED = dict(day="date", events={"Stop": "stop"})


def table(name):
    return pd.read_csv(cases.FOLDER / name)


def read(data, **options):
    return pmm.Trial.from_long(cases.FOLDER / data if isinstance(data, str) else data, **ROLES | options)


def first_affected(trial):
    return np.bincount(trial.events.visit, minlength=len(trial.visits) + 1).tolist()


def test_only_the_subjects_own_death_is_a_death():
    own = ["Death", "DIED", "CV_DEATH", "Non-CV death", "Death of unknown cause", "Fatal AE", "Reported by wife: dead"]
    others = ["Death of caregiver", "Caregiver's death", "Spouse died", "Death in the family", "Non-fatal MI"]
    others += ["Death of the subject's study partner", "Reason other than death", "Deadline", "Rescue", None, 3]
    own += ["DTH", "All-cause mortality", "Suicide", "Death in hospital reported by family"]
    others += ["Suicide attempt", "Attempted suicide", "Risk of suicide"]
    assert is_death(own).all()
    assert not is_death(others).any()
    assert is_death([]).shape == (0,)


DEATHS = dict(visit="visit", reference="P", day="day", better="lower", events={"Death": "DTHDT", "Rescue": "RESCDY"})


def test_deaths_as_sas_numbers_are_refused():
    with pytest.raises(pmm.DataError, match=r"'DTHDT' holds 220\d\d.*date stored as a number.*SAS"):
        read("death_as_number.csv", **DEATHS)


@pytest.mark.slow
def test_deaths_as_study_days_count():
    data = table("death_as_number.csv")
    trial = read(data.assign(DTHDT=data.DTHDT - 21999), **DEATHS)
    estimand = {"Death": pmm.Composite("worst"), "Rescue": pmm.Hypothetical()}
    row = pmm.analyze(trial, estimand, method=pmm.CondMean()).contrast()
    assert (round(row.estimate, 2), round(row.p, 3)) == (-2.62, 0.024)


def test_a_death_acts_on_the_visit_that_was_never_made():
    trial = read("visit_never_made.csv", day="day", events={"Death": "when"})
    assert first_affected(trial) == [1, 0, 8, 51]


@pytest.mark.parametrize(
    ("made", "day", "visit"),
    [
        ([4], 64, 1),  # the window of week 8 ends a week after day 57
        ([4], 65, 2),
        ([4, 8], 98, 2),  # the last window is as long after its visit as before it
        ([4, 8], 99, 3),
        ([4, 12], 62, 1),  # a skipped visit, to which the last other subject came on day 62
        ([4, 12], 63, 2),
        ([4, 8, 12], 88, 3),  # the day of the visit itself
        ([4, 8, 12], 87, 2),
    ],
)
def test_a_missed_visit_is_affected_until_its_window_ends(made, day, visit):
    data = table("visit_never_made.csv").query("id != 1 or week in @made")
    trial = read(data, day="day", events=pd.DataFrame({"id": [1, 2], "day": [day, 40]}))
    assert trial.events.visit[0] == visit


def test_every_death_of_the_pilot_acts():
    files = dict(data=shared.path("data/cdisc_pilot/adqsadas.xpt"), adsl=shared.path("data/cdisc_pilot/adsl.xpt"))
    events = {"Death": {"column": "RFENDT", "where": {"DTHFL": "Y"}}}
    trial = pmm.Trial.from_adam(**files, param="ACTOT", reference="Placebo", events=events)
    assert first_affected(trial) == [1, 1, 1, 251]


@pytest.mark.parametrize("name", ["numeric_dates.json", "numeric_dates_iso.csv"])
def test_dataset_jsons_numbers_with_a_date_format_are_dates(name):
    assert first_affected(read(name, **STOPPED))[:3] == [0, 15, 0]
    assert pmm.read_table(cases.FOLDER / name)["date"].iloc[0] == "2023-08-23"


@pytest.mark.parametrize("day", ["ADT", "ADY", None])
@pytest.mark.parametrize("files", ["1.0/{}.json", "1.1/{}.dsjc"])
def test_cdiscs_examples_agree_in_both_versions_and_by_day_or_date(files, day):
    data, adsl = (shared.path("data/public/dataset_json_" + files.format(name)) for name in ("adcibc", "adsl"))
    events = {"Stop": {"column": "TRTEDT", "where": {"DISCONFL": "Y"}}}
    trial = pmm.Trial.from_adam(data, adsl=adsl, reference="Placebo", outcome="AVAL", day=day, events=events)
    # Two of the 22 stopped within three days after the usual day of week 24, and never made that visit.
    assert first_affected(trial) == [70, 48, 22, 114]


@pytest.mark.parametrize(
    ("suffix", "form", "per_day"),
    [("xpt", "WORDDATE18.", 1), ("xpt", "E8601DZ25.", 86_400), ("dta", "%tdDD/NN/CCYY", 1), ("dta", "%tcCCYY", 864e5)],
)
def test_numbers_with_a_rarer_date_format_are_dates(tmp_path, suffix, form, per_day):
    data = table("numeric_dates_iso.csv")
    for name in ("date", "stop"):
        data[name] = (pd.to_datetime(data[name]) - pd.Timestamp("1960-01-01")).dt.days * float(per_day)
    write = pyreadstat.write_xport if suffix == "xpt" else pyreadstat.write_dta
    write(data, str(tmp_path / f"a.{suffix}"), variable_format={"date": form, "stop": form})
    assert first_affected(read(tmp_path / f"a.{suffix}", **STOPPED))[:3] == [0, 15, 0]


def test_the_time_of_day_counts_where_both_have_one():
    options = dict(day="date", events={"Rescue": "rescue"})
    data = table("time_of_day.csv")
    assert first_affected(read(data, **options))[:3] == [0, 1, 10]
    evening = read(data.assign(rescue=data.rescue.str.replace("08:00:00", "8:00 PM")), **options)
    no_time = read(data.assign(rescue=data.rescue.str[:10]), **options)
    midnight = read(data.assign(rescue=pd.to_datetime(data.rescue).dt.normalize()), **options)
    assert first_affected(evening) == first_affected(no_time) == first_affected(midnight) == [0, 1, 0, 59]


def test_sas_datetimes_as_text_are_dates():
    data = table("sas_date_text.csv")
    parsed = {name: pd.to_datetime(data[name], format="%d%b%Y:%H:%M:%S") for name in ("date", "stop")}
    trial = read("sas_date_text.csv", **STOPPED)
    assert trial.has_event.any()
    assert trial.events.visit.tolist() == read(data.assign(**parsed), **STOPPED).events.visit.tolist()


def test_the_known_spellings_are_one_date():
    texts = ["01 Oct 2023", "2023/10/01", "01Oct2023:10:30:00", "1-OCT-2023", "October 1, 2023", "2023-10-01T10:30Z"]
    day, clock = read_dates(pd.Series(texts))
    assert set(day) == {(pd.Timestamp("2023-10-01") - pd.Timestamp("1970-01-01")).days}
    np.testing.assert_array_equal(clock, [np.nan, np.nan, 37_800, np.nan, np.nan, 37_800])


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%y", "%Y-%m"])
def test_an_unknown_spelling_gets_the_known_ones(form):
    data = table("numeric_dates_iso.csv")
    with pytest.raises(pmm.DataError, match=r"'stop' holds.*known spelling.*31MAR2024"):
        read(data.assign(stop=pd.to_datetime(data.stop).dt.strftime(form)), **STOPPED)


def two_events(*rows):
    events = pd.DataFrame(rows, columns=["day", "reason"]).assign(id=1)
    return read(table("visit_never_made.csv").query("id != 1 or week == 4"), day="day", events=events)


def test_an_event_just_after_death_was_recorded_late():
    trial = two_events((66, "Adverse event"), (60, "Death"))
    assert trial.events.every.reason.tolist() == ["Death", "Adverse event"]
    assert trial.events.every.visit.tolist() == [1, 1]
    assert "recorded late" in repr(trial)
    with pytest.raises(pmm.DataError, match="'Rescue' after 'Death'"):
        two_events((40, "Death"), (48, "Rescue"))
    assert two_events((40, "Death of caregiver"), (80, "Rescue")).events.every.visit.tolist() == [1, 2]


def test_an_outcome_after_death_is_warned_of():
    with pytest.warns(pmm.PmmWarning, match="Subject 1 has an outcome whose 'day' is after their death"):
        two_events((10, "Death"))


def test_the_last_window_of_a_long_trial_is_four_weeks():
    data = table("visit_never_made.csv").query("id != 1 or week < 12")
    data = data.assign(day=data.week * 45)
    for day, visit in [(540 + 28, 2), (540 + 29, 3)]:
        trial = read(data, day="day", events=pd.DataFrame({"id": [1, 2], "day": [day, 200]}))
        assert trial.events.visit[0] == visit


def test_one_reason_in_weeks_is_warned_of():
    data = table("visit_never_made.csv")
    ids = data.id.unique()
    rescues = pd.DataFrame({"id": ids[:9], "day": range(2, 11), "reason": "Rescue"})
    stops = pd.DataFrame({"id": ids[:3], "day": [40, 50, 70], "reason": "Stopped"})
    with pytest.warns(pmm.PmmWarning, match="All 9 events 'Rescue' in 'day' are by day 10"):
        read(data, day="day", events=pd.concat([rescues, stops], ignore_index=True))


def test_the_date_is_used_where_the_day_is_empty():
    data = table("visit_never_made.csv").assign(first="2024-01-01")
    events = pd.DataFrame({"id": [1, 2], "ASTDY": [40, None], "ASTDT": [None, "2024-01-20"]})
    assert read(data, day="day", start="first", events=events).events.visit[:2].tolist() == [1, 0]


def test_days_that_count_from_the_start_of_the_whole_trial_are_warned_of():
    data = table("visit_never_made.csv")
    late = 5 * data.id
    with pytest.warns(pmm.PmmWarning) as caught:
        read(data.assign(day=data.day + late, when=data.when + late), day="day", events={"Death": "when"})
    assert any("each subject's own day 1" in str(one.message) for one in caught)
