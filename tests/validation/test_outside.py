import pytest

from tests.validation import comparisons


@pytest.mark.parametrize("comparison", comparisons.ALL)
def test_agreement_with_outside_results(comparison):
    assert comparisons.failures(comparison()) == []
