import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.models.formula.matrix import model_matrix
from jaxpmm.models.formula.parsing import parse
from tests.support import trials

DATA = trials.frame().rename(columns={"arm": "trt"})
STORAGE = {
    "float": lambda x: x.astype(float),
    "nullable": lambda x: x.astype("Int64"),
    "object": lambda x: x.astype(object),
    "text": lambda x: x.astype(str),
    "padded": lambda x: x.map("{:02}".format),
}


def matrix(data, formula):
    return model_matrix(trials.trial(data, arm="trt"), parse(formula))


def outcome(data, formula):
    """The design's rows, or None if it is refused, and every warning and error."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = matrix(data, formula)
        except pmm.PmmError as error:
            return None, str(error)
    return np.array([found.at(j) for j in range(4)]), " ".join(str(one.message) for one in caught)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    word=st.sampled_from(["visit", "arm", "baseline", "sex", "base", "week", "trt"]) | st.text("abIC_", min_size=1),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    source=st.sampled_from(["id", "week", "trt", "base", "sex"]),
    coded=st.booleans(),
)
def test_a_spare_column_changes_nothing_or_is_named(word, case, source, coded):
    name = case(word) if case(word) not in DATA else word.upper()
    formula = "sex + baseline*visit + arm*visit + I(baseline^2)"
    spare = pd.factorize(DATA[source])[0] if coded else DATA[source]
    rows, messages = outcome(DATA.assign(**{name: spare}), formula)
    assert np.array_equal(rows, outcome(DATA, formula)[0]) or repr(name) in messages


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    name=st.sampled_from(["age", "SITEID", "score", "region"]),
    first=st.sampled_from([0, 1, 40, 701]),
    count=st.integers(11, 40),
    storage=st.sampled_from(list(STORAGE)),
)
def test_a_covariates_storage_changes_nothing_or_is_named(name, first, count, storage):
    values = first + DATA.id % count
    wanted, of_numbers = outcome(DATA.assign(**{name: values}), name)
    stored = DATA.assign(**{name: STORAGE[storage](values)})
    rows, of_stored = outcome(stored, name)
    assert np.array_equal(rows, wanted) or repr(name) in of_numbers + of_stored
    explicit, messages = outcome(stored, f"I({name})")
    assert np.array_equal(explicit, wanted)
    assert not messages


def test_ordinary_covariates_raise_no_warning():
    data = DATA.assign(
        age=20 + DATA.id % 50,
        composite=DATA.id % 5,
        dose=100 * (1 + DATA.id % 3),
        SITEID=(701 + DATA.id % 12).astype(str),
        smoker=DATA.id % 7 == 0,
    )
    assert matrix(data, "age + composite + dose + SITEID + smoker").describe() == (
        "covariates: age as a number, composite as a number, dose as a number, SITEID as a factor of 12 levels, "
        "smoker as a factor of 2 levels"
    )


@pytest.mark.parametrize(
    ("values", "formula", "message"),
    [
        ((DATA.id % 9 + 1).map("2020-01-0{}".format), "x", "holds dates"),
        ((DATA.id % 9).map("1,{}".format), "x", "numbers with commas"),
        (DATA.id % 9 + 701, "x", "look like codes"),
        (DATA.base.where(DATA.week == 8), "x", "empty at the first visit"),
        (DATA.base, "arm + x*x", r"I\(x\^2\)"),
        (DATA.base, "arm + x^2", r"I\(x\^2\)"),
    ],
)
def test_a_doubtful_reading_is_warned_of(values, formula, message):
    with pytest.warns(pmm.PmmWarning, match=message):
        matrix(DATA.assign(x=values), formula)


def test_the_notes_say_what_was_inferred():
    data = trials.frame().assign(x=lambda d: np.sin(d.index), sex=lambda d: d.sex.where(d.week == 2))
    note = pmm.mmrm(trials.trial(data), pmm.Model("sex + x + arm*I(week)", "ar1")).notes["Model"]
    assert "lags count visits and not time" in note
    assert "sex is empty on 240 of the rows" in note
    assert "x changes within subjects" in note
    assert "week stands for the times 2, 4, 8, 12" in note
