"""Whole programs in the cache: they are found again, and nothing stale or damaged is ever run."""

import dataclasses
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpmm.kernels.lapack import cholesky
from jaxpmm.runtime import executables, fingerprint, place
from jaxpmm.runtime.cache import use_cache
from jaxpmm.runtime.compiling import compiled
from jaxpmm.runtime.resident import take_rows
from tests.test_cache import new_process  # noqa: F401 (a fixture that every test here uses)

VALUES = np.arange(5.0) / 3
ROWS = np.array([3, 1])


@pytest.fixture(autouse=True)
def source_is_older_than_the_process(monkeypatch):
    monkeypatch.setattr(fingerprint, "LOADED", time.time())


def run_anew(tree=VALUES):
    """Run a program with nothing remembered in the process, and count the times that it is traced."""
    program = compiled(take_rows.function)
    flat, traced = program.flat, []
    program.flat = lambda *args: traced.append(1) or flat(*args)
    return place().run(program, tree, ROWS), len(traced)


def stored(folder):
    return sorted(folder.glob("take_rows-*-cache"))


def test_a_stored_program_is_not_traced_again(tmp_path):
    use_cache(tmp_path)
    for traces in (1, 0):
        result, traced = run_anew({"x": VALUES})
        assert (result["x"].tolist(), traced) == (VALUES[ROWS].tolist(), traces)
    assert run_anew({"y": VALUES})[0].keys() == {"y"}


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-99] + bytes([b[-99] ^ 1]) + b[-98:]]
)
def test_a_damaged_program_is_compiled_and_stored_again(tmp_path, damage):
    use_cache(tmp_path)
    run_anew()
    (path,) = stored(tmp_path)
    path.write_bytes(damage(path.read_bytes()))
    for traces in (1, 0):
        result, traced = run_anew()
        assert (result.tolist(), traced) == (VALUES[ROWS].tolist(), traces)


def test_one_programs_file_cannot_stand_in_for_anothers(tmp_path):
    use_cache(tmp_path)
    run_anew(VALUES)
    run_anew(VALUES[:4])
    first, second = stored(tmp_path)
    second.write_bytes(first.read_bytes())
    assert sorted(run_anew(values)[1] for values in (VALUES, VALUES[:4])) == [0, 1]


def test_a_program_from_jaxs_own_cache_is_not_stored(tmp_path):
    """It would lack its machine code."""
    use_cache(tmp_path)
    run_anew()
    stored(tmp_path)[0].unlink()
    assert run_anew()[0].tolist() == VALUES[ROWS].tolist()
    assert stored(tmp_path) == []


def test_a_full_disk_does_not_stop_the_work(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    use_cache(tmp_path)
    monkeypatch.setattr(executables.os, "replace", full)
    assert run_anew()[0].tolist() == VALUES[ROWS].tolist()
    assert [path for path in tmp_path.iterdir() if not path.name.startswith("jit_")] == []


def test_other_settings_flags_or_source_have_their_own_program(tmp_path, monkeypatch):
    use_cache(tmp_path)
    run_anew()
    with jax.numpy_dtype_promotion("strict"):
        assert run_anew()[1] == 1
    monkeypatch.setenv("XLA_OTHER", "1")
    assert run_anew()[1] == 1
    monkeypatch.delenv("XLA_OTHER")
    assert run_anew()[1] == 0
    monkeypatch.setattr(fingerprint, "_installation", lambda: ("other source",))
    assert run_anew()[1] == 1


def test_nothing_is_stored_once_the_source_has_changed_under_the_process(tmp_path, monkeypatch):
    use_cache(tmp_path)
    monkeypatch.setattr(fingerprint, "LOADED", 0)
    run_anew()
    assert stored(tmp_path) == []


@dataclasses.dataclass(frozen=True)
class Own:
    k: float


@pytest.mark.parametrize("own", [Own(1.0), Own, stored, lambda x: x])
def test_a_users_own_code_has_no_fingerprint(own):
    assert fingerprint.fingerprint(cholesky.fun, (1, own)) is None
    assert fingerprint.fingerprint(cholesky.fun, jax.tree.structure(jax.tree_util.Partial(run_anew, 1))) is None
    assert fingerprint.fingerprint(run_anew, 1) is None


TREES = st.recursive(
    st.none() | st.integers(0, 2) | st.sampled_from([0.5, "a", True]),
    lambda inner: st.lists(inner, max_size=2) | st.tuples(inner) | st.dictionaries(st.sampled_from("xy"), inner),
    max_leaves=4,
)


@given(TREES, TREES)
def test_different_calls_have_different_fingerprints(one, other):
    calls = [jax.tree.flatten(tree) for tree in (one, other)]
    keys = [fingerprint.fingerprint(take_rows.function, call) for call in calls]
    assert None not in keys
    assert (keys[0] == keys[1]) == (repr(calls[0]) == repr(calls[1]))


FACTORISE = """
import sys, numpy as np, jaxpmm as pmm
from jaxpmm.kernels.lapack import cholesky
from jaxpmm.runtime import place, compiling
pmm.use_cache(sys.argv[1])
program = compiling.compiled(cholesky.fun)
if sys.argv[2] == "stored":
    program.flat = None
print(np.asarray(place().run(program, np.array([[4.0, 2], [2, 10]]))).tolist())
"""


@pytest.mark.slow
def test_a_new_process_can_run_a_stored_program_that_calls_lapack(tmp_path):
    for state in ("new", "stored"):
        done = subprocess.run([sys.executable, "-c", FACTORISE, tmp_path, state], capture_output=True, text=True)
        assert done.stdout.strip() == "[[2.0, 0.0], [1.0, 3.0]]", done.stderr
