import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpmm as pmm
from tests.support import trials


def test_absent_rows_and_empty_cells_give_one_trial():
    data = trials.frame(gaps=0.1)
    full, absent = trials.trial(data), trials.trial(data.dropna(subset="y").sample(frac=1, random_state=0))
    np.testing.assert_array_equal(full.y, data.y.to_numpy().reshape(-1, 4))
    np.testing.assert_array_equal(absent.y, full.y)
    np.testing.assert_array_equal(absent.events.visit, full.events.visit)


def test_wide_data_give_the_same_trial():
    data = trials.frame()
    wide = data.pivot(index=["id", "arm", "base"], columns="week", values="y").add_prefix("y").reset_index()
    outcomes = {week: f"y{week}" for week in trials.WEEKS}
    trial = pmm.Trial.from_wide(wide, subject="id", arm="arm", reference="A", baseline="base", outcomes=outcomes)
    np.testing.assert_array_equal(trial.y, trials.trial(data).y)
    assert trial.visits == trials.WEEKS


@given(st.lists(st.integers(0, 200), min_size=4, max_size=4, unique=True))
def test_numbered_visits_are_ordered_by_number(numbers):
    data = trials.frame(12, weeks=[f"Week {k}" for k in numbers], dropout=0)
    assert trials.trial(data).visits == [f"Week {k}" for k in sorted(numbers)]


def test_visits_with_no_order_need_it_given():
    names = ["Day 10", "Week 2", "Month 3", "End"]
    with pytest.raises(pmm.PmmError, match="visits="):
        trials.trial(trials.frame(weeks=names))
    assert trials.trial(trials.frame(weeks=names), visits=names).visits == names


@given(st.lists(st.lists(st.booleans(), min_size=4, max_size=4), min_size=4, max_size=12))
def test_the_event_starts_the_final_run_of_missing_visits(seen):
    data = trials.frame(len(seen), dropout=0)
    trial = trials.trial(data.assign(y=data.y.where(np.ravel(seen))))
    marks = ["".join(".X"[x] for x in row) for row in seen]
    assert trial.events.visit.tolist() == [len(text.rstrip(".")) for text in marks]
    assert trial.patterns().monotone == all(".X" not in text for text in marks)
    assert trial.patterns().to_frame().groupby("pattern").n.sum().to_dict() == pd.Series(marks).value_counts().to_dict()


def changed(row, **values):
    data = trials.frame().astype(dict.fromkeys(values, object))
    data.loc[row, list(values)] = list(values.values())
    return data


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed(1, week=2), {}, r"Subject 101 has duplicate rows for visit 2: rows 0, 1"),
        (changed(1, arm="B"), {}, r"Subject 101 has more than one value of 'arm'"),
        (changed(5, y=np.inf), {}, r"'y' is infinite in row 5"),
        (changed(5, y="<5"), {}, r"'y' holds '<5', which is not a number, in row 5"),
        (changed(3, id=None), {}, r"'id' is empty in row 3"),
        (changed(0, base=1.0), {}, r"Subject 101 has more than one value of 'base'"),
        (None, {"baseline": "bsae"}, r"Did you mean 'base'"),
        (None, {"reference": "AA"}, r"Unknown reference arm 'AA'. Did you mean 'A'"),
        (None, {"visits": [2, 4, 8]}, r"visit 12, which visits= does not list"),
        (None, {"times": [1, 2]}, r"one increasing number"),
        (None, {"events": pd.DataFrame({"id": [9], "week": [2]})}, r"subject in the events table: 9"),
        (None, {"events": pd.DataFrame({"id": [101, 101], "week": [2, 4]})}, r"subject 101 more than once"),
        (None, {"events": pd.DataFrame({"id": [101], "week": [3]})}, r"visit in the events table: 3"),
        (trials.frame(30).assign(week=np.arange(120)), {}, r"120 distinct values.*not a date or a continuous column"),
    ],
)
def test_bad_data_are_refused_by_name(data, options, message):
    with pytest.raises(pmm.PmmError, match=message):
        trials.trial(data, **options)


def test_the_trial_keeps_its_own_copy():
    data = trials.frame()
    trial = trials.trial(data)
    data["base"] = 0.0
    assert trial.table.base.min() > 0
