import pytest

from tests.validation import comparisons, with_mice


@pytest.mark.parametrize("comparison", [*comparisons.ALL, *with_mice.ALL])
def test_agreement_with_outside_results(comparison):
    assert comparisons.failures(comparison()) == []
