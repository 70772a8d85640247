"""Numbers whose display format, in SAS, Stata or Dataset-JSON, says that they are dates."""

import re

import numpy as np
import pandas as pd

from ..days import SECONDS_A_DAY

ORIGIN = np.datetime64("1960-01-01T00:00:00")  # of both SAS and Stata
MOST_DAYS = 500_000  # either side of the origin, which keeps a date within the years 1 to 9999

SAS_WIDTH = r"\d*\.?\d*"
SAS_DAYS = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN|"
    r"NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO"
)
SAS_SECONDS = r"DATETIME|(DATE|MDY)AMPM|(E|B|IS)8601(D[NTXZ]|LX)|DT(DATE|MONYY|WKDATX)|NLDATM[A-Z]*|EURDFDT"
SECONDS_BY_FORMAT = {
    rf"({SAS_DAYS}){SAS_WIDTH}|%-?t?d.*": SECONDS_A_DAY,
    rf"({SAS_SECONDS}){SAS_WIDTH}": 1,
    r"%-?tc.*": 0.001,
}


def with_dates(column: pd.Series, display_format: object) -> pd.Series:
    """Return a column as ISO 8601 text if its format is that of a date, and otherwise as it is.

    A column with a date beyond the calendar keeps its numbers.
    """
    name = str(display_format).strip()
    unit = next((unit for form, unit in SECONDS_BY_FORMAT.items() if re.fullmatch(form, name, re.IGNORECASE)), None)
    if unit is None or column.dtype.kind not in "iuf":
        return column
    seconds = column.to_numpy(float) * unit
    given = ~np.isnan(seconds)
    if not given.any() or (np.abs(seconds[given]) > MOST_DAYS * SECONDS_A_DAY).any():
        return column
    moments = ORIGIN + np.nan_to_num(seconds).round().astype("timedelta64[s]")
    texts = np.datetime_as_string(moments, unit="D" if unit == SECONDS_A_DAY else "s")
    return pd.Series(np.where(given, texts, ""), column.index, dtype=object)
