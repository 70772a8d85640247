import pytest

import jaxpmm as pmm
from tests.support import by_hand
from tests.support.pages import assert_estimate, check


@check("limit.md")
def limit(run):
    assert_estimate(run["result"].contrast(), by_hand.estimate("J2R"))
    there = pmm.ancova(run["imputed"], delta=pmm.Delta(run["tipping"].delta[0], arm="Active")).contrast()
    assert there.p == pytest.approx(0.05)
