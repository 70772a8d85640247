import pytest

import jaxpmm as pmm


@pytest.fixture(scope="session")
def arms():
    return [pmm.Delta(1, arm="Placebo"), pmm.Delta(1, arm="Active")]


@pytest.fixture(scope="session")
def surface(example_imputed, arms):
    return pmm.surface(example_imputed, arms)
