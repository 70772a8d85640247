"""Ordinary mistakes made on purpose. Each gives the same trial, or a message that names its cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from tests.support import shared

ARMS = dict(subject="id", arm="arm", reference="A")
SUBJECTS = 60
SEEDS = st.integers(0, 10**6)
SCHEDULES = st.sampled_from([(2, 4, 6, 8), (4, 8, 12), (4, 12, 26, 40, 52), (12, 24)])
SPELLINGS = st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d%b%Y", "%d %B %Y", "%b %d, %Y", "%d%b%Y:00:00:00", "%d-%b-%Y"])
DAYS_IN = {"days": 1, "weeks": 7, "months": 30.4375, "years": 365.25}
UNITS = st.sampled_from(list(DAYS_IN.values()))
AS_NUMBERS = {
    "SAS": lambda dates: (dates - pd.Timestamp("1960-01-01")).dt.days,
    "R": lambda dates: (dates - pd.Timestamp("1970-01-01")).dt.days,
    "Excel": lambda dates: (dates - pd.Timestamp("1899-12-30")).dt.days,
    "seconds": lambda dates: (dates - pd.Timestamp("1960-01-01")).dt.total_seconds(),
    "YYYYMMDD": lambda dates: dates.dt.strftime("%Y%m%d").astype(float),
    "YYYYMMDD text": lambda dates: dates.dt.strftime("%Y%m%d"),
}
often = settings(max_examples=20)


def visits(seed, weeks):
    """A trial in which a third stop between two visits, and half of those leave. `first` is the visit affected."""
    rng = np.random.default_rng(seed)
    planned = 7 * np.array(weeks)
    first = np.where(np.arange(SUBJECTS) % 3 == 0, np.arange(SUBJECTS) // 3 % len(weeks), len(weeks))
    edges = np.array([0, *planned, np.nan])
    people = pd.DataFrame({"id": range(SUBJECTS), "arm": ["A", "B"] * (SUBJECTS // 2), "first": first})
    people["stop_day"] = np.round(edges[first] + 4 + rng.random(SUBJECTS) * (edges[first + 1] - edges[first] - 8))
    people["start"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 700, SUBJECTS), "D")
    people["leaves"] = (rng.random(SUBJECTS) < 0.5) & (first > 0)
    data = people.merge(pd.DataFrame({"week": weeks, "position": range(len(weeks))}), how="cross")
    data = data[~data.leaves | (data.position < data["first"])]
    data = data.assign(y=rng.normal(size=len(data)), day=7 * data.week + rng.integers(-3, 4, len(data)))
    dates = {
        date: data.start + pd.to_timedelta(data[day] - 1, "D") for date, day in (("date", "day"), ("stop", "stop_day"))
    }
    return data.assign(**dates), first.tolist()


def affected(data, **options):
    return pmm.Trial.from_long(data, **ARMS, visit="week", outcome="y", **options).events.visit.tolist()


@pytest.mark.slow
@settings(max_examples=12)
@given(SEEDS, SCHEDULES, SPELLINGS, SPELLINGS)
def test_events_by_visit_day_date_or_column_agree_with_no_warning(seed, weeks, spelling, other):
    data, first = visits(seed, weeks)
    data = data.assign(date=data.date.dt.strftime(spelling), stop=data.stop.dt.strftime(other).str.upper())
    stopped = data.dropna(subset="stop_day").drop_duplicates("id")
    by_visit = pd.DataFrame({"id": stopped.id, "week": np.array(weeks)[stopped["first"]]})
    by_day = pd.DataFrame({"id": stopped.id, "day": stopped.stop_day})
    by_date = pd.DataFrame({"id": stopped.id, "date": stopped.stop})
    by_either = pd.DataFrame(
        {"id": stopped.id, "ASTDY": stopped.stop_day.where(stopped.id % 2 == 0), "ASTDT": stopped.stop}
    )
    for options in (
        dict(events=by_visit),
        dict(events=by_day, day="day"),
        dict(events=by_day, day="date", start="start"),
        dict(events=by_date, day="date"),
        dict(events=by_either, day="day", start="start"),
        dict(events={"Stop": "stop_day"}, day="day"),
        dict(events={"Stop": "stop"}, day="date"),
        dict(events={"Stop": "stop"}, day="day", start="start"),
    ):
        assert affected(data, **options) == first


@pytest.mark.parametrize("kind", AS_NUMBERS)
@given(SEEDS, SCHEDULES, st.sets(st.sampled_from(["date", "stop", "start"]), min_size=1))
@settings(max_examples=6)
def test_dates_stored_as_numbers_are_refused(kind, seed, weeks, names):
    data, _ = visits(seed, weeks)
    data = data.assign(**{name: AS_NUMBERS[kind](data[name]) for name in names})
    with pytest.raises(pmm.DataError, match=f"'({'|'.join(names)})'.*a date stored as a number"):
        affected(data, events={"Stop": "stop"}, day="date", start="start")


@often
@given(SEEDS, SCHEDULES, st.sampled_from(["weeks", "months"]), st.sampled_from(["day", "stop_day"]))
def test_visits_and_events_in_different_units_are_warned_of(seed, weeks, unit, name):
    data, _ = visits(seed, weeks)
    with pytest.warns(pmm.PmmWarning) as caught:
        affected(data.assign(**{name: data[name] / DAYS_IN[unit]}), events={"Stop": "stop_day"}, day="day")
    assert "in one unit" in str(caught[0].message)


@often
@given(
    SEEDS,
    SCHEDULES.filter(lambda weeks: weeks[-1] < 30),
    st.sampled_from([-1, 1]),
    st.sampled_from(["stop", "date"]),
    st.sampled_from([None, "start"]),
)
def test_a_date_with_the_wrong_year_is_warned_of(seed, weeks, years, name, start):
    """In a trial of a year or more, a date that is wrong by a year may still be a plausible one."""
    data, _ = visits(seed, weeks)
    wrong = (data.id == 0) & ((name == "stop") | (data.position == seed % len(weeks)))
    data.loc[wrong, name] += pd.Timedelta(days=365 * years)
    with pytest.warns(pmm.PmmWarning, match="subject 0 .*year"):
        affected(data, events={"Stop": "stop"}, day="date", start=start)


def follow_up(seed):
    """A year's follow-up in days, which a quarter leave early, with a count and a time to the first event."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": range(SUBJECTS), "arm": ["A", "B"] * (SUBJECTS // 2)})
    data["stay"] = np.where(data.id % 4 == 0, rng.integers(1, 365, SUBJECTS), 365)
    onset = np.ceil(rng.exponential(500, SUBJECTS))
    return data.assign(n=rng.poisson(data.stay / 200), time=np.minimum(onset, data.stay), flag=onset <= data.stay)


def counts(data, unit, planned):
    return pmm.Counts.from_table(data.assign(stay=data.stay / unit), **ARMS, count="n", time="stay", planned=planned)


def times(data, unit, planned):
    data = data.assign(time=data.time / unit)
    return pmm.TimeToEvent.from_table(data, **ARMS, time="time", event="flag", impute=True, planned=planned)


@pytest.mark.parametrize("read", [counts, times])
@settings(max_examples=30)
@given(SEEDS, UNITS, UNITS, st.booleans())
def test_follow_up_in_any_unit_is_the_same_unless_the_plan_is_in_another(read, seed, unit, unit_of_plan, in_column):
    data = follow_up(seed).assign(end=365 * (1 / unit_of_plan))
    planned = "end" if in_column else data.end[0]
    if unit == unit_of_plan:
        left = (data.stay < 365) & ((read is counts) | ~data.flag)
        assert read(data, unit, planned).imputable[:, 0].tolist() == left.tolist()
    else:
        with pytest.warns(pmm.PmmWarning, match="one unit"):
            read(data, unit, planned)


@pytest.mark.parametrize("read", [counts, times])
@pytest.mark.parametrize("kind", ["SAS", "Excel", "YYYYMMDD"])
@pytest.mark.parametrize("names", [["time", "stay"], ["end"]])
def test_dates_in_place_of_follow_up_are_warned_of(read, kind, names):
    data = follow_up(1).assign(end=365)
    start = pd.Timestamp("2022-01-01")
    data = data.assign(**{name: AS_NUMBERS[kind](start + pd.to_timedelta(data[name], "D")) for name in names})
    with pytest.warns(pmm.PmmWarning, match="one unit|dates stored as numbers"):
        read(data, 1, "end")


@often
@given(SEEDS)
def test_a_swapped_flag_is_seen_whatever_its_name(seed):
    data = follow_up(seed)
    swapped = data.assign(flag=~data.flag)
    with pytest.warns(pmm.PmmWarning, match="swapped"):
        pmm.TimeToEvent.from_table(swapped, **ARMS, time="time", event="flag")
    assert (
        pmm.TimeToEvent.from_table(swapped, **ARMS, time="time", censored="flag").event.tolist() == data.flag.tolist()
    )


@pytest.mark.parametrize("name", ["actg175", "pbc", "progression", "bladder", "exacerbations", "rhdnase"])
def test_clean_follow_up_is_read_with_no_warning(name):
    data = pd.read_csv(shared.path(f"data/{name}.csv"))
    roles = dict(subject="subject", arm="arm", reference=data.arm[0], planned="planned", reason="reason")
    if "event" in data:
        trial = pmm.TimeToEvent.from_table(data, **roles, time="time", event="event", impute=True)
    else:
        trial = pmm.Counts.from_table(data, **roles, time="followup", count="events")
    assert len(trial.subjects) == len(data)


def test_clean_dated_events_are_read_with_no_warning():
    files = dict(data=shared.path("data/diabetes.csv"), events=shared.path("data/diabetes_events.csv"))
    roles = dict(subject="id", visit="week", arm="arm", outcome="change", reference="Placebo", day="day")
    assert (pmm.Trial.from_long(**files, **roles).events.every.visit < 5).sum() == 227
