"""The listing against a plain reading of the manual's rules, and against the completed data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.imputation.estimand import analysed
from jaxpmm.imputation.listing import decide
from tests.support import counts, trials

DATA = trials.frame(12, gaps=0.2, seed=3)
HANDLINGS = {
    "MAR": ("policy", "MAR"),
    "J2R": ("policy", "J2R"),
    "CR": ("policy", "CR"),
    pmm.Hypothetical(): ("hypothetical", "MAR"),
    pmm.Hypothetical("CIR"): ("hypothetical", "CIR"),
    pmm.Composite(0.0): ("composite", None),
}
STRENGTH = ["composite", "hypothetical", "policy"]
EVENTS = st.lists(
    st.tuples(st.integers(101, 104), st.sampled_from(trials.WEEKS), st.sampled_from("abc")), min_size=1, unique=True
)


def by_hand(own, estimand, order, week, is_observed):
    """The source, whether it is set aside, and the strategy of one outcome. `own` has the subject's (week, reason)."""

    def place(reason):
        return order.index(reason) if reason in order else len(order)

    kinds = [HANDLINGS[estimand[reason]][0] for when, reason in own if when <= week]
    places = [place(reason) for when, reason in own if when <= week]
    kind = STRENGTH[min(zip(places, map(STRENGTH.index, kinds)))[1]] if kinds else "policy"
    if kind == "composite":
        return "composite", is_observed, None
    if is_observed and kind == "policy":
        return "observed", False, None
    for when, reason in sorted(own):
        strategy = HANDLINGS[estimand[reason]][1]
        is_overruled = any(other_when <= when and place(other) < place(reason) for other_when, other in own)
        if strategy not in (None, "MAR") and not is_overruled:
            return "imputed", is_observed, strategy if when <= week or strategy == "CR" else "MAR"
    return "imputed", is_observed, "MAR"


@pytest.mark.filterwarnings("ignore::jaxpmm.errors.PmmWarning")
@given(
    EVENTS,
    st.lists(st.sampled_from(list(HANDLINGS)), min_size=3, max_size=3),
    st.permutations("abc"),
    st.integers(0, 3),
)
def test_each_row_follows_the_rules(events, handlings, ranked, named):
    present = {reason for _, _, reason in events}
    estimand = {reason: handling for reason, handling in zip("abc", handlings) if reason in present}
    order = [reason for reason in ranked[:named] if reason in present]
    trial = trials.trial(DATA, reason=None, events=pd.DataFrame(events, columns=["id", "week", "reason"]))
    strategy = pmm.Estimand(estimand, order=order)
    listing = decide(analysed(trial, strategy), strategy).to_frame()
    for row, y in zip(listing.itertuples(), DATA.y):
        own = [(week, reason) for subject, week, reason in events if subject == row.id]
        ours = row.source, row.set_aside, None if pd.isna(row.strategy) else row.strategy
        assert ours == by_hand(own, estimand, order, row.week, not np.isnan(y)), row


@trials.SKIPS_DROPOUTS
def test_the_completed_data_are_as_it_says():
    trial = trials.with_events()
    imputed = pmm.impute(pmm.fit(trial, strategy=trials.ESTIMAND, method=pmm.Bayes(20)))
    delta = [pmm.Delta(2, arm="B"), pmm.Delta([1, 2, 3, 4], reason="Rescue")]
    listing = imputed.listing(delta)
    plain, moved = (trials.completed(imputed, one).reshape(20, -1) for one in (None, delta))
    np.testing.assert_allclose(moved - plain, np.tile(listing["shift"], (20, 1)), atol=1e-9)
    assert ((plain.std(0) > 1e-9) == (listing.source == "imputed")).all()
    observed = listing.source == "observed"
    np.testing.assert_array_equal(plain[0, observed], trial.y.ravel()[observed])
    assert (listing.set_aside == (trial.observed.ravel() & ~observed)).all()

    under_cir = trials.completed(pmm.impute(imputed.draws, trials.ESTIMAND | {"Stopped": "CIR"})).reshape(20, -1)
    # A gap before the event has its own arm's mean, but is drawn given the later outcomes and so given their means.
    seen_after = (observed & (listing.event == "Stopped")).groupby(listing.id).transform("any")
    is_gap_before = seen_after & (listing.source == "imputed") & listing.event.isna()
    follows_strategy = ((listing.strategy == "J2R") | is_gap_before) & (listing.arm == "B")
    assert (~np.isclose(under_cir, plain).all(0) == follows_strategy).all()


def test_counts_have_a_row_for_each_subject():
    data = counts.table()
    listing = pmm.impute(pmm.fit(counts.trial(), method=pmm.Bayes(200)), {"AE": "J2R"}).listing()
    assert list(listing) == ["id", "arm", "source", "set_aside", "event", "strategy", "shift"]
    assert listing.source.tolist() == np.where(data.t < 1, "imputed", "observed").tolist()
    assert (listing.strategy == "J2R").tolist() == (data.why == "AE").tolist()
