"""How a covariate's column was read: in words for the notes, and with a warning where another reading is plausible."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...core.aliases import Label
from ...data.columns import ABSENT
from ...data.covariates import coded_column, covariate_rows
from ...data.trial import Trial
from ...errors import show, show_all, warn

FEWEST_DOUBTFUL = 3  # with two values, a number and a factor give the same fit
EXAMPLES = 3

# Names of things that have codes and no size, such as SITEID, SITEGR1, POOLINV and region_code.
CODE_NAME = re.compile(
    r"((?<!compo)(?<!para)site|cent(er|re)|clinic|hospital|investigator|poolinv|region|country|strat(um|a)?|cohort"
    r"|(?<![a-z])(race|inv|block|batch)|ethnic(ity)?)[_. ]?(id|no|num|number|code|cd|n|gr\d*n?|group)?\d*$"
    r"|[_. ](id|code)$"
)
# Whatever their name, a few numbers such as 101, 102 and 205, each shared by several subjects, are likely codes.
LEAST_CODE = 100
MOST_CODES = 20
SUBJECTS_PER_CODE = 4

ZERO_PADDED = re.compile(r"0\d+")
DATE = re.compile(r"(\d{4}-\d\d-\d\d|\d\d?[/.-]\d\d?[/.-]\d{2,4}|\d\d?-?[A-Za-z]{3}-?\d{2,4})([ T:].*)?")
DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?")


def _spelt(name: Label) -> str:
    """Return a column's name as a formula needs it."""
    text = str(name)
    return text if text.isidentifier() else f"`{text}`"


def _look_like_codes(trial: Trial, name: Label, numbers: np.ndarray) -> bool:
    """Say whether these distinct numbers are more likely labels than amounts. How they are stored has no say."""
    if (numbers % 1 != 0).any():
        return False
    if CODE_NAME.search(str(name).casefold()):
        return True
    are_few = len(numbers) <= min(MOST_CODES, len(trial.subjects) / SUBJECTS_PER_CODE)
    some_are_consecutive = (np.diff(np.sort(numbers)) == 1).any()  # which doses and rounded measurements are not
    return bool(are_few and some_are_consecutive and numbers.min() >= LEAST_CODE)


def doubt_number(trial: Trial, name: Label, values: np.ndarray) -> None:
    """Warn of a column that was taken as a number, and may be meant as a factor."""
    numbers = np.unique(values[~np.isnan(values)])
    if len(numbers) < FEWEST_DOUBTFUL:
        return
    if str(name).casefold() == "visit":
        warn(
            f"Column {show(name)} is taken as a number, so a line is fitted through the visits. For a mean at each "
            f"visit write {_spelt(trial.roles.visit)}, or write I(`{name}`) to keep the line."
        )
    elif _look_like_codes(trial, name, numbers):
        warn(
            f"Covariate {show(name)} is taken as a number, with one slope, but its {len(numbers)} values look like "
            f"codes ({show_all(map(int, numbers), EXAMPLES)}). Write C({_spelt(name)}) for a factor, or "
            f"I({_spelt(name)}) for a number."
        )


def doubt_factor(trial: Trial, name: Label, levels: Sequence[Label]) -> None:
    """Warn of a column of text that was taken as a factor, and may be meant as a number."""
    if len(levels) < FEWEST_DOUBTFUL or isinstance(trial.table[name].dtype, pd.CategoricalDtype):
        return
    texts = [str(level).strip() for level in levels]
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float, na_value=np.nan)
    if np.isfinite(numbers).all():
        if _look_like_codes(trial, name, numbers) or all(map(ZERO_PADDED.fullmatch, texts)):
            return
        holds = "numbers stored as text"
        fix = f"Write I({_spelt(name)}) for a number"
    elif all(map(DATE.fullmatch, texts)):
        holds = "dates"
        fix = "Make a column of days for a trend"
    elif all(map(DECIMAL_COMMA.fullmatch, texts)):
        holds = "numbers with commas"
        fix = "Convert the column for a number"
    else:
        return
    warn(
        f"Covariate {show(name)} is taken as a factor of {len(levels)} levels, but it holds {holds} "
        f"({show_all(texts, EXAMPLES)}). {fix}, or write C({_spelt(name)}) for a factor."
    )


def remarks_on_rows(trial: Trial, name: Label) -> list[str]:
    """Say if a column changes after baseline, and how its empty cells were filled. Warn if it starts late."""
    subjects, visits = covariate_rows(trial, name).shape
    if subjects > 1 and visits > 1:
        return [f"{name} changes within subjects, so it is measured after baseline"]
    has_row = trial.row != ABSENT
    present = coded_column(trial, name).codes[trial.row] != ABSENT
    per_subject = visits == 1
    has_source = present.any(axis=1 if per_subject else 0, keepdims=True)
    filled = int((has_row & ~present & has_source).sum())
    if not filled:
        return []
    if per_subject and not present[:, 0].any():
        warn(
            f"Covariate {show(name)} is empty at the first visit, {show(trial.visits[0])}, and each subject's later "
            "value is used at every visit. If it was measured after baseline, adjusting for it can bias the effect. "
            "If it was not, fill it in."
        )
    source = "subject" if per_subject else "visit"
    return [f"{name} is empty on {filled:,} of the rows, and taken there from the same {source}'s other rows"]
