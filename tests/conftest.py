import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxpmm as pmm
from tests.support import trials

pytest.register_assert_rewrite("tests.support.pages", "tests.pages")

os.environ["MPLBACKEND"] = "Agg"

# Most of the suite's time is compilation, which the workers and their subprocesses share through this folder.
CACHE = Path(__file__).parents[1] / ".pytest_cache" / "compiled"
CACHE.mkdir(mode=0o700, parents=True, exist_ok=True)
os.environ["JAXPMM_CACHE"] = str(CACHE)
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

SLOW = set(Path(__file__).with_name("slow.txt").read_text().splitlines())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid in SLOW or item.nodeid.partition("[")[0] in SLOW or item.get_closest_marker("study"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def _set_old_objects_aside():
    """JAX's caches hold millions of objects, which every full garbage collection would otherwise visit."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def example():
    return pmm.example_trial()


@pytest.fixture(scope="session")
def example_draws(example):
    return pmm.fit(example, method=pmm.Bayes(m=200), seed=1)


@pytest.fixture(scope="session")
def example_imputed(example_draws):
    return pmm.impute(example_draws, "J2R")


@pytest.fixture(scope="session")
def messy():
    return trials.messy()
