"""The labels of subjects, arms, visits and reasons: their order, and finding one."""

import re
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..errors import MANY, DataError, PmmError, SpecificationError, show, show_all, unknown, warn

# A hyphen is a minus sign only at the start or after a space: "Day -7", but "Week-2".
NUMBERED = re.compile(r"(?P<before>.*?)(?P<number>(?:(?<![^\s])-)?\d+(?:\.\d+)?)(?P<after>\D*)")
WHOLE_NUMBER = re.compile(r"[+-]?\d+(\.0*)?")
TIME_KINDS = "mM"  # NumPy's codes for durations and dates


def loose(label: object) -> int | str:
    """Return what two spellings of one label share: 2, 2.0 and "02"; "Placebo" and " PLACEBO"."""
    text = " ".join(str(label).split()).casefold()
    if WHOLE_NUMBER.fullmatch(text):
        return int(text.partition(".")[0])
    return text


def locate(
    kind: str, wanted: Iterable[object], labels: Sequence[Label], error: type[PmmError] = SpecificationError
) -> np.ndarray:
    """Return the positions in `labels` of those wanted. Another spelling is taken only if it can mean just one."""
    exact = {label: i for i, label in enumerate(labels)}
    by_spelling: dict[int | str, list[int]] = {}
    positions = []
    for item in wanted:
        if pd.api.types.is_hashable(item) and item in exact:
            positions.append(exact[item])
            continue
        if not by_spelling:  # slow for many subjects, so it waits until it is needed
            for i, label in enumerate(labels):
                by_spelling.setdefault(loose(label), []).append(i)
        candidates = by_spelling.get(loose(item), [])
        if len(candidates) != 1:
            raise error(unknown(kind, item, labels))
        positions.append(candidates[0])
    return np.array(positions, int)


def position(kind: str, label: object, labels: Sequence[Label]) -> int:
    """Return the position of one label, as `locate` finds it."""
    return int(locate(kind, [label], labels)[0])


def positions_among(values: Iterable[object], labels: Sequence[Label], otherwise: int) -> np.ndarray:
    """Return the position in `labels` of each value that is exactly one of them, and `otherwise` for the rest."""
    exact: dict[object, int] = {label: i for i, label in enumerate(labels)}
    return np.array([exact.get(value, otherwise) for value in values], int)


def as_list(value: object) -> list[Label]:
    """Return one label or several, as a list."""
    if pd.api.types.is_list_like(value):
        return list(cast(Iterable[Label], value))
    return [value]


def distinct(column: pd.Series) -> list[Label]:
    """Return the values present, in the order of a categorical's levels, or else sorted."""
    return in_order(column.dropna().drop_duplicates())


def in_order(values: pd.Series | pd.Index) -> list[Label]:
    """Return distinct values in the order of a categorical's levels, or else sorted."""
    try:
        return values.sort_values().tolist()
    except TypeError:  # numbers mixed with text
        return sorted(values.tolist(), key=str)


def check_spellings(name: Label, labels: Sequence[Label]) -> None:
    """Refuse labels that differ only in case or spacing, which would silently become separate groups."""
    seen: dict[int | str, Label] = {}
    for label in labels:
        first = seen.setdefault(loose(label), label)
        if first is not label:
            raise DataError(f"Column {show(name)} has both {show(first)} and {show(label)}. Spell them one way.")


def numbers_in(labels: Sequence[Label]) -> np.ndarray | None:
    """Return the number in each label, as 2 and 12 in "Week 2" and "Week 12". It is None unless that alone differs."""
    if all(isinstance(label, int | float | np.number) for label in labels):
        return np.array(labels, float)
    numbers = []
    wordings = set()
    for label in labels:
        match = NUMBERED.fullmatch(str(label).strip().casefold())
        if match is None:
            return None
        numbers.append(float(match["number"]))
        wordings.add((match["before"].strip(), match["after"].strip()))
    if len(wordings) > 1 or len(set(numbers)) < len(numbers):
        return None
    return np.array(numbers)


def check_ordered(name: str, given: object) -> None:
    """Refuse a set where the order matters."""
    if isinstance(given, set | frozenset):
        raise DataError(f"{name}= is a set, which has no order. Give a list, in time order.")


def order_visits(column: pd.Series, given: Sequence[Label] | None) -> list[Label]:
    """Return the visits in time order. Text is never sorted as text."""
    present = distinct(column)
    check_spellings(column.name, present)
    if given is None:
        return _in_evident_order(column, present)
    return _in_given_order(column, present, given)


def _in_given_order(column: pd.Series, present: list[Label], given: Sequence[Label]) -> list[Label]:
    check_ordered("visits", given)
    order = locate("visit in visits=:", as_list(given), present, DataError)
    if len(set(order)) < len(order):
        raise DataError(f"visits= names a visit twice: {show_all(given, MANY)}.")
    left_out = [visit for i, visit in enumerate(present) if i not in order]
    if left_out:
        raise DataError(
            f"Column {show(column.name)} has visit {show_all(left_out)}, which visits= does not list. "
            "Add it, or remove its rows."
        )
    numbers = numbers_in(present)
    if numbers is not None and (np.diff(numbers[order]) < 0).any():
        warn(f"The visits are taken in the order {show_all(given, MANY)}, against their numbers. Check that order.")
    return [present[i] for i in order]


def _in_evident_order(column: pd.Series, present: list[Label]) -> list[Label]:
    """Return the order of ordered categories, of the numbers in the labels, or of dates."""
    numbers = numbers_in(present)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        if numbers is not None and (np.diff(numbers) < 0).any():
            raise DataError(
                f"The categories of {show(column.name)} are in the order {show_all(present, MANY)}, against their "
                "numbers. Give the time order with visits=[...]."
            )
        return present
    if numbers is not None:
        return [present[i] for i in np.argsort(numbers)]
    if len(present) == 1 or column.dtype.kind in TIME_KINDS:
        return present
    raise DataError(
        f"Cannot tell the order of the visits in {show(column.name)}: {show_all(present, MANY)}. "
        "List them in time order with visits=[...]."
    )
