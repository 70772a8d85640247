"""Whether a visit such as "End of Treatment" copies another visit, or is a measurement of its own."""

import pandas as pd

from ...core.aliases import Label
from ..columns import numeric
from ..labels import numbers_in

MOST_OWN = 0.02  # the share of a copied visit's values that may match no other row
COARSE_SCALE = 20  # with no more values than this, a value often equals an earlier one by chance


def _last_visit(planned: pd.DataFrame) -> Label:
    visits = planned.drop_duplicates("AVISIT")
    numbers = numeric(visits["AVISITN"]) if "AVISITN" in visits else numbers_in(visits["AVISIT"].tolist())
    return visits["AVISIT"].iloc[-1 if numbers is None else numbers.argmax()]


def own_measurements(final: pd.DataFrame, planned: pd.DataFrame, unscheduled: pd.DataFrame, value: Label) -> int:
    """Count the subjects whose value at the `final` visit copies no other row. It is 0 if the visit is only a copy.

    Those who left early often have a value of their own there, even where it is a copy for everyone else. So the
    visit is judged by those who came to the last planned one, unless most subjects have a value of their own.
    """
    final = final[final[value].notna()]
    at_last = planned[(planned["AVISIT"] == _last_visit(planned)) & planned[value].notna()]
    dates = [name for name in ("ADT", "ADY") if name in final and final[name].notna().all()][:1]
    is_telling = bool(dates) or planned[value].nunique() > COARSE_SCALE
    keys = ["USUBJID", value, *dates]

    def copies(sources: pd.DataFrame) -> pd.Series:
        others = pd.MultiIndex.from_frame(pd.concat([sources, unscheduled])[keys])
        return pd.Series(pd.MultiIndex.from_frame(final[keys]).isin(others), final.index)

    completed = final["USUBJID"].isin(at_last["USUBJID"])
    is_own = ~copies(planned) if is_telling else ~copies(planned) | (completed & ~copies(at_last))
    own = final.loc[is_own, "USUBJID"].nunique()
    is_usual = final.loc[completed, "USUBJID"].nunique() > at_last["USUBJID"].nunique() / 2
    is_planned = is_usual and is_own[completed].mean() > MOST_OWN
    return own if is_planned or own > planned["USUBJID"].nunique() / 2 else 0
