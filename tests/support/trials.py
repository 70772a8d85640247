"""Simulated trials for the tests."""

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm

# For tests that put deltas on `messy`, some of whose drop-outs have no event.
IMPUTES_THE_DEAD = pytest.mark.filterwarnings("ignore:.*Outcomes after death are imputed")
SKIPS_DROPOUTS = pytest.mark.filterwarnings("ignore:The deltas skip:jaxpmm.errors.PmmWarning")

WEEKS = [2, 4, 8, 12]
ROLES = dict(subject="id", visit="week", arm="arm", outcome="y", reference="A", baseline="base")


def frame(n=80, arms="AB", dropout=0.12, gaps=0.0, seed=0, weeks=WEEKS):
    """A score at four visits, with a covariance that differs by arm and drop-out that depends on the last score."""
    rng, visits = np.random.default_rng(seed), len(weeks)
    arm, base, sex = np.arange(n) % len(arms), rng.normal(20, 3, n), rng.choice(["F", "M"], n)
    noise = np.cumsum(rng.normal(size=(n, visits)), 1) * (1.2 + 0.5 * arm[:, None]) + rng.normal(size=(n, visits))
    y = 5 + 0.7 * base[:, None] - np.outer(0.5 + 0.8 * arm, np.arange(1, visits + 1)) + (sex == "M")[:, None] + noise
    for j in range(1, visits):
        y[rng.random(n) < dropout * (0.6 + 0.8 * (y[:, j - 1] > 17)), j:] = np.nan
    left = np.isnan(y[:, -1])
    y[:, :-1][(rng.random((n, visits - 1)) < gaps) & ~left[:, None]] = np.nan
    people = dict(id=np.arange(n) + 101, arm=np.array(list(arms))[arm], base=base, sex=sex)
    people["why"] = np.where(left, rng.choice(["AE", "LOE"], n), None)
    return pd.DataFrame(people).merge(pd.DataFrame({"week": weeks}), how="cross").assign(y=y.ravel())


def trial(data=None, **options):
    data = frame() if data is None else data
    return pmm.Trial.from_long(data, **{**ROLES, "reason": "why", "outcome_is": "score", **options})


def messy(**options):
    """Three arms, gaps, a subject with no outcome, outcomes seen after the event, and drop-outs with no event."""
    data = frame(120, "ABC", gaps=0.08, seed=1)
    data.loc[data.id == 102, "y"] = np.nan
    seen = data.pivot(index="id", columns="week", values="y").notna()
    last = seen.to_numpy().cumsum(1).argmax(1) + seen.any(axis=1).to_numpy()
    event = np.where(seen.index % 5 == 0, np.minimum(last, 2), last)
    listed = (event < 4) & (seen.index % 11 != 0)
    events = pd.DataFrame({"id": seen.index[listed], "week": np.array(WEEKS)[event[listed]]})
    events["reason"] = np.where(events.id % 2, "AE", "LOE")
    return trial(data, events=events, reason=None, **options)


ESTIMAND = {"Stopped": "J2R", "Rescue": pmm.Hypothetical(), "Death": pmm.Composite("baseline")}


IDS = np.arange(160) + 101
KINDS = [("Stopped", IDS[::3], 20), ("Rescue", IDS[::11], 40), ("Death", IDS[4:8], 80)]
EVENTS = pd.concat([pd.DataFrame({"id": who, "day": day, "reason": reason}) for reason, who, day in KINDS])


def with_events():
    """Three kinds of dated event, which overlap, with outcomes seen after them."""
    data = frame(160, gaps=0.04, seed=2).assign(day=lambda rows: 7 * rows.week)
    return trial(data, events=EVENTS, day="day", reason=None, better="lower")


def completed(imputed, delta=None):
    """The completed outcomes as imputations by subjects by visits."""
    values = imputed.to_frame(delta)[imputed.trial.roles.outcome]
    return values.to_numpy().reshape(-1, *imputed.trial.y.shape)


def column(trial, name):
    """A subject-level column, in the trial's order of subjects."""
    return trial.table.groupby(trial.roles.subject)[name].first().loc[trial.subjects].to_numpy()
