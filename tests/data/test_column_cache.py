"""Within one analysis things are worked out once. No warning is lost by that, and nothing outlasts the analysis."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.data.column_cache import MOST_ANSWERS, remembered, remembering
from jaxpmm.errors import collected, quiet, warn
from jaxpmm.imputation import listing
from jaxpmm.models.formula.parsing import Factor
from jaxpmm.models.formula.variables import variable


def counting():
    calls = []

    @remembered
    def root(value):
        calls.append(value)
        warn(f"about {value}")
        if value < 0:
            raise ValueError(value)
        return value**0.5

    return root, calls


def test_an_answer_that_was_found_quietly_still_warns():
    root, calls = counting()
    with remembering():
        with quiet():
            root(4)
        with collected() as messages:
            assert [root(4), root(9), root(4)] == [2, 3, 2]
    assert calls == [4, 9]
    assert messages == ["about 4", "about 9", "about 4"]


def test_an_error_comes_every_time_with_its_warnings():
    root, _ = counting()
    with remembering(), collected() as messages:
        for _ in range(2):
            with pytest.raises(ValueError, match="-1"):
                root(-1)
    assert messages == ["about -1"] * 2


def test_answers_are_not_kept_without_bound():
    root, calls = counting()
    with remembering(), quiet():
        for value in [*range(MOST_ANSWERS + 1), 0]:
            root(value)
    assert calls.count(0) == 2


def test_an_edit_of_the_table_reaches_the_next_analysis():
    def result(trial):
        return pmm.analyze(trial, "J2R", adjust="sex", method=pmm.Bayes(20)).table

    edited, fresh = pmm.example_trial(), pmm.example_trial()
    before = result(edited)
    for trial in (edited, fresh):
        trial.table["sex"] = np.where(pd.factorize(trial.table[trial.roles.subject])[0] % 3, "F", "M")
    after = result(edited)
    pd.testing.assert_frame_equal(after, result(fresh))
    assert not np.allclose(after["estimate"], before["estimate"])


def test_a_named_strategy_is_decided_once_and_a_dict_each_time():
    trial = pmm.example_trial()
    reason = "Adverse event"
    strategy = {reason: "J2R"}
    with remembering():
        assert listing.decide(trial, "J2R") is listing.decide(trial, "J2R")
        assert listing.decide(trial, strategy).following(pmm.J2R).any()
        strategy[reason] = "CR"
        assert not listing.decide(trial, strategy).following(pmm.J2R).any()


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.lists(st.sampled_from(["b", "a", "c", " ", None]), max_size=6),
    st.sampled_from([object, "string", "category", pd.CategoricalDtype(["c", "unused", "a", " ", "b"])]),
)
def test_a_factor_s_codes_give_back_its_column(more, dtype):
    labels = ["b", "a", *more]
    trial = pmm.example_trial()
    by_subject = [labels[i % len(labels)] for i in range(len(trial.subjects))]
    trial.table["group"] = pd.Series(
        trial.table[trial.roles.subject].map(dict(zip(trial.subjects, by_subject))), dtype=dtype
    )
    found = variable(trial, Factor("group", "group"), joint_baseline=False)
    order = "cab" if isinstance(dtype, pd.CategoricalDtype) else "abc"
    assert found.levels == [label for label in order if label in labels]
    read = [None if np.isnan(code) else found.levels[int(code)] for code in found.values[:, 0]]
    assert read == [None if label == " " else label for label in by_subject]
