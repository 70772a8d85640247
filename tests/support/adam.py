"""A simulated trial as ADaM data sets, with the rows that real ones carry."""

import pandas as pd


def data_sets(data):
    """The first subject has a baseline row alone, and the second is outside the population."""
    data = data.assign(USUBJID="S-" + data.id.astype(str))
    adsl = data.drop_duplicates("id").assign(TRT01P=lambda d: d.arm, SEX=lambda d: d.sex, DCSREAS=lambda d: d.why)
    adsl = adsl.assign(ITTFL=["Y", "N"] + ["Y"] * (len(adsl) - 2))[["USUBJID", "TRT01P", "SEX", "DCSREAS", "ITTFL"]]
    rows = data.assign(PARAMCD="SCORE", TRTP=data.arm, BASE=data.base, AVAL=data.y, AVISITN=data.week, ANL01FL="Y")
    rows["AVISIT"] = rows.week.map({2: "Two", 4: "Four", 8: "Eight", 12: "Twelve"})
    first, seen = rows.drop_duplicates("id"), rows[rows.y.notna() & (rows.id != 101)]
    extra = [
        first.assign(AVISIT="Day 1", AVISITN=1, AVAL=first.base, ABLFL="Y"),
        first.assign(AVISIT="Screening", AVISITN=-1),
        rows[rows.y.isna()].assign(AVAL=0, DTYPE="LOCF"),
        seen[:5].assign(AVISIT="Unscheduled 3.1", AVISITN=3.1),
        seen[5:9].assign(AVAL=99, ANL01FL=""),
        seen.assign(PARAMCD="OTHER", AVAL=1),
    ]
    bds = pd.concat([seen, *extra], ignore_index=True).assign(CHG=lambda d: d.AVAL - d.BASE)
    return bds[[name for name in bds if name.isupper()]], adsl
