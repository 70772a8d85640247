"""Warnings about data that can be analysed as they stand, but probably do not mean what they say."""

import re
from collections.abc import Sequence

import numpy as np

from ..core.aliases import Label
from ..errors import show, warn
from .labels import loose

# Marks that a slip of the hand adds. A sign or a decimal point is not one: "A+" is not "A-", nor "1.0 mg" "10 mg".
STRAY_MARKS = re.compile(r"""^[\s,;:'"`]+|[\s.,;:'"`]+$|(?<=[^\W\d_])[\s_-]+(?=\w)|(?<=\d)[\s_]+(?=[^\W\d_])""")
TINY_ARM = 2  # subjects
TINY_ARM_RATIO = 10  # how many times larger another arm must be, for a tiny one to be odd
MISSING_CODES = (-9999, -999, -888, -99, -98, -88, -9, 99, 888, 998, 999, 9999, 99999)
CODE_DISTANCE = 0.75  # a code lies this many times the range of the other values away from them
FEWEST_OTHERS = 20  # values, for their range to mean something


def warn_of_near_spellings(name: Label, labels: Sequence[Label]) -> bool:
    """Warn of labels that differ in punctuation alone, and say whether there are any."""
    seen: dict[str, Label] = {}
    for label in labels:
        first = seen.setdefault(STRAY_MARKS.sub("", str(loose(label))), label)
        if first is not label:
            warn(
                f"Column {show(name)} has both {show(first)} and {show(label)}, which are taken as different. "
                "If they are the same, spell them one way."
            )
            return True
    return False


def warn_of_odd_arms(name: Label, arms: Sequence[Label], arm: np.ndarray, y: np.ndarray) -> None:
    """Warn of an arm that is likely a typing error, or a group of subjects who were never randomised."""
    if warn_of_near_spellings(name, arms):
        return
    sizes = np.bincount(arm)
    for a, label in enumerate(arms):
        if sizes[a] <= TINY_ARM and sizes.max() >= TINY_ARM_RATIO * sizes[a]:
            warn(
                f"Arm {show(label)} in column {show(name)} has only {sizes[a]} of the {len(arm):,} subjects. Check its "
                "spelling, or choose the arms with where=."
            )
        elif sizes[a] > TINY_ARM and np.isnan(y[arm == a]).all():
            warn(
                f"None of the {sizes[a]:,} subjects of arm {show(label)} in column {show(name)} has an outcome. If "
                "they were not randomised, leave them out with where=, or with population= for ADaM data."
            )


def warn_of_missing_codes(name: Label, values: np.ndarray) -> None:
    """Warn of a number such as -99 that lies far from all the others, or is alone below zero."""
    is_code = np.isin(values, MISSING_CODES)
    others = values[~is_code & ~np.isnan(values)]
    if not is_code.any() or others.size < FEWEST_OTHERS:
        return
    reach = CODE_DISTANCE * np.ptp(others)
    for code in np.unique(values[is_code]):
        if not others.min() - reach <= code <= others.max() + reach or code < 0 <= others.min():
            warn(
                f"Column {show(name)} holds {code:g} {(values == code).sum():,} times, and otherwise runs from "
                f"{others.min():g} to {others.max():g}. It is analysed as a value. If it means missing, read the data "
                f"with read_table(..., missing=[{code:g}]), or give a plan's [data] missing = [{code:g}]."
            )
