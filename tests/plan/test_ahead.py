"""A plan's sections are worked on ahead in other threads, which changes nothing that the user gets."""

import threading

import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm import analysis
from jaxpmm.errors import warn
from jaxpmm.plan import study
from jaxpmm.runtime import place
from tests.support import plans

PLAN = """
[primary]
method = { name = "Bayes", m = 200 }
seed = 1

[[sensitivity]]
name = "Same fit"
strategy = "J2R"

[[sensitivity]]
name = "Fails"
seed = 2

[[sensitivity]]
name = "Own fit"
seed = 3
"""


@pytest.fixture
def plan(tmp_path, example):
    return plans.write(tmp_path, PLAN, example.table)


def test_results_warnings_and_failures_are_those_of_one_thread(plan, monkeypatch):
    fit, in_main = analysis.fit, []

    def noisy(trial, model, strategy, method, seed):
        in_main.append(threading.current_thread() is threading.main_thread())
        warn(f"Seed {seed}.")
        if seed == 2:
            raise pmm.FitError("No fit.")
        return fit(trial, model, strategy, method, seed)

    monkeypatch.setattr(analysis, "fit", noisy)
    runs = []
    for threads in (1, 2):
        with pmm.settings(threads=threads):
            runs.append(study.run_sections(plan))
    (alone, _), (ahead, stopped) = runs
    assert in_main == [True] * 3 + [False] * 3
    assert isinstance(stopped, pmm.FitError)
    assert ahead.unfinished == alone.unfinished == {"Fails": "In 'Fails': No fit."}
    assert ahead.warnings == alone.warnings == ["In 'Primary': Seed 1.", "In 'Fails': Seed 2.", "In 'Own fit': Seed 3."]
    pd.testing.assert_frame_equal(ahead.to_frame(), alone.to_frame(), check_exact=True)


def test_an_interruption_ends_a_fit_that_is_being_made_ahead(plan, monkeypatch):
    fitting = threading.Event()

    def endless(*_):
        fitting.set()
        while True:
            place().run(int)

    def interrupted(*_):
        fitting.wait()
        raise KeyboardInterrupt

    monkeypatch.setattr(analysis, "fit", endless)
    monkeypatch.setattr(study, "_run", interrupted)
    with pmm.settings(threads=2):
        _, stopped = study.run_sections(plan)
    assert isinstance(stopped, KeyboardInterrupt)
    assert not any(thread.name.startswith("jaxpmm-plan") for thread in threading.enumerate())


def test_a_plan_that_names_your_own_code_runs_in_one_thread(plan):
    threads = set()

    @pmm.register("watched")
    class Watched(pmm.Strategy):
        def mean(self, subject):
            threads.add(threading.current_thread())
            return subject.own

    plans.write(plan.parent, PLAN.split("[[sensitivity]]")[0] + "[[sensitivity]]\nstrategy = { name = 'Watched' }")
    with pmm.settings(threads=2):
        pmm.run_plan(plan)
    assert threads == {threading.main_thread()}
