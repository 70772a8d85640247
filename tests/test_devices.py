"""Precision, chunks, devices, hosts and accelerators, as far as a CPU can show them."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpmm as pmm
from benchmarks import gpu_jobs
from benchmarks.gpu import unreached
from jaxpmm.cli import doctor
from jaxpmm.runtime import compiling
from jaxpmm.runtime import placement as runtime
from jaxpmm.runtime.threads import in_order
from jaxpmm.validation.imputed import published
from tests.support import shared, workload
from tests.support.programs import divided_batches

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def wanted():
    return workload.numbers()


def start(*arguments):
    command = [sys.executable, "-m", "tests.support.workload", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, env=os.environ | {"JAX_PLATFORMS": "cpu"})


def assert_same(processes, wanted):
    try:
        for process in processes:
            found = json.loads(process.communicate(timeout=200)[0].splitlines()[-1])
            assert found["place"].startswith("4 x")
            np.testing.assert_allclose(found["numbers"], wanted, rtol=2e-6)
    finally:
        for process in processes:
            process.kill()


def test_the_chunk_size_changes_nothing(wanted):
    with pmm.settings(memory=2e5):
        np.testing.assert_allclose(workload.numbers(), wanted, rtol=2e-6)


@pytest.mark.parametrize("threads", [1, 3])
def test_the_number_of_threads_changes_nothing(threads):
    def numbers():
        methods = pmm.Bayes(2301, chains=100), pmm.Sequential(2301, "reference"), pmm.CondMean()
        return [pmm.analyze(workload.TRIAL, method=method).to_frame().se.tolist() for method in methods]

    with pmm.settings(threads=threads):
        found = numbers()
    assert found == numbers()


def test_a_users_code_runs_one_chunk_at_a_time(monkeypatch, example):
    class Own(pmm.Strategy):
        def mean(self, subject):
            return subject.own

    draws, used = pmm.fit(example, method=pmm.Bayes(200)), []
    monkeypatch.setattr(runtime, "in_order", lambda *args: used.append(args[-1]) or in_order(*args))
    with pmm.settings(threads=2):
        pmm.ancova(pmm.impute(draws))
        pmm.ancova(pmm.impute(draws, Own()))
        pmm.custom(pmm.impute(draws), lambda y: (y.mean(), y.std()), vmap=True)
    assert used == [2, 1, 1]


@pytest.mark.slow
def test_four_devices(wanted):
    assert_same([start(4)], wanted)


def test_two_processes_over_loopback(wanted):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert_same([start(2, port, rank) for rank in (0, 1)], wanted)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_float32_meets_the_published_results(shift):
    asthma = shared.asthma()
    cases = dict(camis=shared.antidepressant(), blog=shared.antidepressant("HAMDTL17"), roger=asthma, exact=asthma)
    for case, trial in cases.items():
        if shift:
            data = trial.table.copy()
            data[[trial.roles.outcome, trial.roles.baseline]] += shift
            trial = pmm.Trial.from_long(data, **trial.roles._asdict(), reference=trial.reference, outcome_is="score")
        with pmm.settings(precision="float32"):
            figures = list(published(case, trial))
        assert figures
        assert [figure for figure in figures if not figure.agrees] == []


def test_a_tpu_gets_float32_and_sends_exact_work_to_the_cpu(monkeypatch):
    tpu = type("Device", (), {"platform": "tpu", "process_index": 0})()
    monkeypatch.setattr(jax, "devices", lambda: [tpu])
    assert (runtime.place().devices, runtime.place().precision) == ((tpu,), "float32")
    assert (runtime.place(exact=True).on_cpu, runtime.place(exact=True).precision) == (True, "float64")


def without_a_cpu(monkeypatch):
    def local_devices(backend):
        raise RuntimeError(f"Unknown backend {backend}. Available backends are ['cuda']")

    monkeypatch.setattr(jax, "local_devices", local_devices)


def test_float32_on_a_gpu_alone_does_exact_work_there_and_a_tpu_says_what_to_set(monkeypatch):
    gpu, tpu = (type("Device", (), {"platform": platform, "process_index": 0})() for platform in ("gpu", "tpu"))
    without_a_cpu(monkeypatch)
    monkeypatch.setattr(jax, "devices", lambda: [gpu])
    with pmm.settings(precision="float32"):
        where = runtime.place(exact=True, single=True)
    assert (where.devices, where.precision) == ((gpu,), "float64")
    monkeypatch.setattr(jax, "devices", lambda: [tpu])
    with pytest.raises(pmm.PmmError, match="JAX_PLATFORMS=tpu,cpu"):
        runtime.place(exact=True)


def test_a_platform_that_cannot_start_is_explained():
    environment = os.environ | {"JAX_PLATFORMS": "cuda", "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run([sys.executable, "-m", "jaxpmm", "doctor"], env=environment, capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].startswith("Error: JAX cannot start on JAX_PLATFORMS=cuda. Check the driver")


@pytest.mark.parametrize(
    ("measured", "wanted"),
    [
        ({"float64": (1.0, True), "float32": (0.8, True)}, "Use float64, the default: float32 is 1.2 times"),
        ({"float64": (3.0, True), "float32": (1.0, True)}, "Use float32, which is 3.0 times"),
        ({"float64": (3.0, True), "float32": (1.0, False)}, "Use float64, the default: float32 fails"),
        ({"float32": (1.0, True)}, "Use float32, the default here"),
    ],
)
def test_doctor_advises_float32_only_where_it_is_right_and_much_faster(measured, wanted):
    assert wanted in doctor.advice({precision: doctor.Measured(*found) for precision, found in measured.items()})


@pytest.mark.parametrize("every", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("platform", "precision"), [("cuda", "float64"), ("tpu", "float32")])
def test_hot_paths_lower_for_accelerators(monkeypatch, platform, precision, every):
    lowered, call = {}, compiling.Compiled.__call__

    def export_and_call(self, *args):
        static, arrays = self.split(args)
        dtypes = [jax.dtypes.canonicalize_dtype(a.dtype, allow_extended_dtype=True) for a in arrays]  # keys too
        shapes = [jax.ShapeDtypeStruct(np.shape(a), dtype) for a, dtype in zip(arrays, dtypes)]
        exported = jax.export.export(jax.jit(lambda x: jax.tree.leaves(self.flat(static, x))), platforms=[platform])
        lowered.setdefault(self, {})
        if (key := (static, tuple(shapes))) not in lowered[self]:
            lowered[self][key] = jax.config.jax_enable_x64, exported(shapes).mlir_module()
            assert divided_batches(self.jitted.lower(static, arrays).as_text()) == [], self.function
        return call(self, *args)

    monkeypatch.setattr(compiling.Compiled, "__call__", export_and_call)
    with pmm.settings(precision=precision):
        if every:
            for job in gpu_jobs.OTHERS:
                job.run(job.given())
            # These two are compiled only where the draws stay on an accelerator, as in the main job of gpu-check.
            assert [name.rpartition(".")[2] for name in unreached(set(lowered))] == ["reduce_run", "take_rows"]
        else:
            assert np.isfinite(workload.numbers() + workload.more_numbers()).all()
    for path, programs in lowered.items():
        for exact, text in programs.values():
            assert not re.search("callback|@lapack_", text), path.function
            assert exact or "f64" not in text, path.function
