"""One estimand, stated in another unit, direction or form, gives one result."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.errors import collected
from tests.support import counts, trials

DATA = trials.frame(gaps=0.05, seed=4)
EVENTS = pd.DataFrame(
    {"id": range(101, 125), "week": [4, 8, 12] * 8, "reason": ["Stop", "Rescue", "Stop", "Death"] * 6}
)
METHOD = pmm.CondMean()
COLUMNS = ["estimate", "se", "p"]
STRATEGIES = st.sampled_from(["MAR", "J2R", "CR", "CIR"])


def trial_of(data=DATA, events=EVENTS, better="lower"):
    return trials.trial(data, events=events, reason=None, better=better)


def row(result, term=None):
    return result.contrast(term=term)[COLUMNS].to_numpy(float)


@pytest.mark.slow
@settings(max_examples=8)
@given(STRATEGIES, st.sampled_from([-1000, -1, 0.01, 7]), st.sampled_from(["worst", "baseline"]))
def test_another_unit_or_sign_with_its_direction_changes_nothing(strategy, unit, value):
    def results(unit):
        trial = trial_of(DATA.assign(y=unit * DATA.y, base=unit * DATA.base), better="lower" if unit > 0 else "higher")
        estimand = {"Stop": strategy, "Rescue": pmm.Hypothetical(), "Death": pmm.Composite(value)}
        means = pmm.analyze(trial, estimand, method=METHOD, visit=12)
        failing = pmm.impute(pmm.fit(trial, strategy=estimand | {"Death": pmm.Composite()}, method=METHOD))
        good, bad = ("at_most", "at_least")[:: int(np.sign(unit))]
        benefit, harm = (pmm.cmh(failing, visit=12, **{side: 15.001 * unit}) for side in (good, bad))
        assert row(benefit) == pytest.approx(row(harm) * [-1, 1, 1])
        sides = [np.sign(row(one)[0]) * one.term(one.contrast().term).benefit for one in (means, benefit, harm)]
        return [*row(means) / [unit, abs(unit), 1], *row(benefit), *sides]

    assert results(unit) == pytest.approx(results(1), rel=1e-5)


@pytest.mark.slow
@settings(max_examples=8)
@given(STRATEGIES, st.sampled_from(["MAR", "Hypothetical"]))
def test_every_route_to_an_estimand_agrees(tmp_path_factory, stop, rescue):
    folder = tmp_path_factory.mktemp("routes")
    estimand = {"Stop": stop, "Rescue": rescue, "Death": "Hypothetical"}
    wanted = row(pmm.analyze(trial_of(), estimand, method=METHOD))

    in_table = trial_of(events=EVENTS.assign(strategy=EVENTS.reason.map(estimand)))
    others = pmm.Estimand({"Rescue": rescue, "Death": "Hypothetical"}, others=stop)
    pmm.fit(trial_of(), strategy=others, method=METHOD).save(folder / "draws.npz")
    loaded = pmm.impute(pmm.load(folder / "draws.npz"))
    DATA.to_csv(folder / "data.csv", index=False)
    EVENTS.to_csv(folder / "events.csv", index=False)
    keys = trials.ROLES | {"file": "data.csv", "events": "events.csv"}
    lines = ["[data]", *(f"{key} = '{value}'" for key, value in keys.items()), "[primary]", "method = 'CondMean'"]
    lines += [f"strategy.by_reason.{reason} = '{name}'" for reason, name in estimand.items()]
    (folder / "plan.toml").write_text("\n".join(lines))
    with collected():  # a delta skips the drop-outs who have no event
        at_zero = pmm.surface(loaded, pmm.Delta(1))([0.0])

    for ours in (
        row(pmm.analyze(in_table, method=METHOD)),
        row(pmm.ancova(loaded)),
        row(pmm.run_plan(folder / "plan.toml").results["Primary"]),
        [at_zero.estimate, at_zero.se, at_zero.p],
    ):
        assert ours == pytest.approx(wanted, rel=1e-6)
    last = loaded.to_frame().query("week == 12")
    design = np.column_stack([last.arm == "B", np.ones(len(last)), last.base])
    assert np.linalg.lstsq(design, last.y, rcond=None)[0][0] == pytest.approx(wanted[0])


@pytest.mark.slow
@settings(max_examples=4)
@given(st.sampled_from([12, 365.25]), st.sampled_from(["MAR", "J2R"]))
def test_the_unit_of_time_changes_no_ratio(unit, strategy):
    def ratios(unit):
        data = counts.table().assign(t=lambda rows: unit * rows.t, seen=lambda rows: (rows.id % 4 == 0).astype(int))
        data["time"] = data.t * np.where(data.seen, (1 + data.id) / 121, 1)
        roles = dict(subject="id", arm="arm", reference="P", planned=unit)
        timed = pmm.TimeToEvent.from_table(data, time="time", event="seen", impute=True, **roles)
        results = [
            pmm.analyze(one, strategy, method=pmm.ApproxBayes(20)) for one in (counts.trial(data, planned=unit), timed)
        ]
        return np.concatenate([result.contrasts()[COLUMNS].to_numpy(float) for result in results])

    np.testing.assert_allclose(ratios(unit), ratios(1), rtol=1e-4)
