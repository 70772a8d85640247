"""The labels of subjects, arms, visits and reasons: their order, and finding one."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, PmmError, SpecificationError, listing, show, unknown, warn

_NUMBERED = re.compile(r"(.*?)((?:(?<![^\s])-)?\d+(?:\.\d+)?)(\D*)")


def loose(label: Any) -> Any:
    """What two spellings of one label share: 2, 2.0 and "02"; "Placebo" and " PLACEBO"."""
    text = " ".join(str(label).split()).casefold()
    if re.fullmatch(r"[+-]?\d+(\.0*)?", text):
        return int(text.partition(".")[0])
    return text


def locate(kind: str, wanted: Iterable[Any], labels: Sequence[Any], error: type[PmmError] = SpecificationError) -> Any:
    """The positions in `labels` of those wanted. Another spelling is taken only if it can mean just one."""
    exact = {label: i for i, label in enumerate(labels)}
    spellings: dict[Any, list[int]] = {}
    positions = []
    for item in wanted:
        if pd.api.types.is_hashable(item) and item in exact:
            positions.append(exact[item])
            continue
        if not spellings:
            for i, label in enumerate(labels):
                spellings.setdefault(loose(label), []).append(i)
        found = spellings.get(loose(item), [])
        if len(found) != 1:
            raise error(unknown(kind, item, labels))
        positions.append(found[0])
    return np.array(positions, int)


def position(kind: str, label: Any, labels: Sequence[Any]) -> int:
    return int(locate(kind, [label], labels)[0])


def as_list(value: Any) -> list[Any]:
    """One label or several, as a list."""
    return list(value) if pd.api.types.is_list_like(value) else [value]


def distinct(column: pd.Series) -> list[Any]:
    """The values present, in the order of a categorical's levels, or else sorted."""
    values = column.dropna().drop_duplicates()
    try:
        return values.sort_values().tolist()
    except TypeError:
        return sorted(values.tolist(), key=str)


def check_spellings(name: Any, labels: Sequence[Any]) -> None:
    """Refuse labels that differ only in case or spacing, which would silently become separate groups."""
    seen: dict[Any, Any] = {}
    for label in labels:
        first = seen.setdefault(loose(label), label)
        if first is not label:
            raise DataError(f"Column {show(name)} has both {show(first)} and {show(label)}. Spell them one way.")


def numbers_in(labels: Sequence[Any]) -> np.ndarray | None:
    """2, 12 from those numbers or from "Week 2", "Week 12"; None unless the labels differ in one number alone."""
    if all(isinstance(label, int | float | np.number) for label in labels):
        return np.array(labels, float)
    matches = [_NUMBERED.fullmatch(str(label).strip().casefold()) for label in labels]
    found = [match for match in matches if match]
    if len(found) < len(labels) or len({(match[1].strip(), match[3].strip()) for match in found}) > 1:
        return None
    values = np.array([float(match[2]) for match in found])
    return values if len(set(values)) == len(values) else None


def check_ordered(name: str, given: Any) -> None:
    if isinstance(given, set | frozenset):
        raise DataError(f"{name}= is a set, which has no order. Give a list, in time order.")


def order_visits(column: pd.Series, given: Sequence[Any] | None) -> list[Any]:
    """The visits in time order. Text is never sorted as text."""
    present = distinct(column)
    check_spellings(column.name, present)
    if given is not None:
        check_ordered("visits", given)
        order = locate("visit in visits=:", as_list(given), present, DataError)
        if len(set(order)) < len(order):
            raise DataError(f"visits= names a visit twice: {listing(given, 20)}.")
        left_out = [visit for i, visit in enumerate(present) if i not in order]
        if left_out:
            raise DataError(
                f"Column {show(column.name)} has visit {listing(left_out)}, which visits= does not list. "
                "Add it, or remove its rows."
            )
        if (values := numbers_in(present)) is not None and (np.diff(values[order]) < 0).any():
            warn(f"The visits are taken in the order {listing(given, 20)}, against their numbers. Check that order.")
        return [present[i] for i in order]
    values = numbers_in(present)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        if values is not None and (np.diff(values) < 0).any():
            raise DataError(
                f"The categories of {show(column.name)} are in the order {listing(present, 20)}, against their "
                "numbers. Give the time order with visits=[...]."
            )
        return present
    if values is not None:
        return [present[i] for i in np.argsort(values)]
    if len(present) == 1 or column.dtype.kind in "mM":
        return present
    raise DataError(
        f"Cannot tell the order of the visits in {show(column.name)}: {listing(present, 20)}. "
        "List them in time order with visits=[...]."
    )
