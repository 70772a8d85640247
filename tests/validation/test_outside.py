import pytest

from tests.validation import comparisons, with_mice


@pytest.mark.parametrize(
    "comparison", [*comparisons.ALL, with_mice.pooling, pytest.param(with_mice.imputation, marks=pytest.mark.slow)]
)
def test_agreement_with_outside_results(comparison):
    assert comparisons.failures(comparison()) == []
