"""The [data] section of a starting plan, guessed from a table's columns and values."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from ..core import limits
from ..core.aliases import Label
from ..data.columns import REAL_KINDS
from ..data.labels import NUMBERED, distinct, numbers_in, position
from ..data.layouts.identifiers import SUBJECT_NAMES, identified, numbered_within
from ..data.layouts.subsets import telling_apart
from ..data.read import read_table
from ..errors import show_all

# The patterns of each role's column, from the likeliest.
NAMES = {
    "subject": SUBJECT_NAMES,
    "visit": ["a?visit", "week", "month", "time", "a?visit.*", "day"],
    "arm": ["arm", "trtp", "trt01p", "treat.*", "therapy", "trt.*", "arm.*", "group"],
    "outcome": ["change", "chg", ".*_chg", "outcome", "aval", "score", "y", "response"],
    "baseline": ["base.*", "basval", ".*_(bl|base)"],
    "reason": [".*reason.*", "dc[st]reas"],
}
TIME_NAMES = ["time", "aval", "futime", ".*time.*", "days?", "weeks", "months", "years"]
STATUS_NAMES = {"censored": ["cnsr", "(is_?)?censor.*"], "event": ["event", "status", "died", "death", "dead"]}
OPTIONAL_ROLES = ("baseline", "reason")
CONTROL = ["placebo.*", "pbo", "control", "ctl", "reference", "usual care", "standard.*"]
CHOICES_SHOWN = 40


@dataclass
class Guess:
    """The keys of [data], each with any remark for the reader, and the arms. An empty text is the user's to fill in."""

    keys: dict[str, object] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    arms: list[Label] = field(default_factory=list)

    def set(self, key: str, value: object, remark: str = "") -> None:
        self.keys[key] = value
        if remark:
            self.remarks[key] = remark

    def set_reference(self, arms: pd.Series | None, given: Label | None) -> None:
        """Choose the arm given, or the one whose name is that of a control."""
        self.arms = [] if arms is None else distinct(arms)[: limits.ARMS]
        if given is None:
            reference = first_like(CONTROL, self.arms)
        else:
            reference = self.arms[position("reference arm", given, self.arms)] if self.arms else given
        self.set("reference", reference, one_of(self.arms))

    def set_where(self, rows: pd.DataFrame, subject: Label, visit: Label, given: Mapping[str, object]) -> pd.DataFrame:
        """Add conditions until each subject has one row at each visit, and give the rows that are left."""
        where = dict(given)
        remarks = []
        while names := telling_apart(rows, subject, visit):
            values = distinct(rows[names[0]])
            where[str(names[0])] = values[0]
            remarks.append(f"choose {names[0]}: {one_of(values)}")
            rows = rows[rows[names[0]] == values[0]]
        if where:
            self.set("where", where, "; ".join(remarks))
        return rows

    def set_missing_baseline(self, baseline: pd.Series) -> None:
        """Choose what to do with missing baselines. `baseline` has an entry for each subject."""
        missing = baseline.isna()
        if missing.any() and not missing.all():
            remark = f"leaves out the {missing.sum()} subjects who have none, and so cannot be adjusted for it"
            self.set("drop_missing_baseline", True, remark)


def one_of(choices: Sequence[Label]) -> str:
    return f"one of {show_all(choices, CHOICES_SHOWN)}" if choices else ""


def first_like(patterns: Sequence[str], names: Sequence[Label]) -> Label:
    """Return the first name that fits the earliest pattern, or "" if none does."""
    fitting = (name for pattern in patterns for name in names if re.fullmatch(pattern, str(name), re.IGNORECASE))
    return next(fitting, "")


def guess_table(table: pd.DataFrame, reference: Label | None, where: Mapping[str, object]) -> Guess:
    """Guess the roles in a table that is not ADaM, with a row for each subject and visit or for each subject."""
    roles = {role: first_like(patterns, list(table.columns)) for role, patterns in NAMES.items()}
    site = numbered_within(table, roles["subject"], roles["arm"]) if roles["subject"] else None
    if site is None:
        return _with_roles(table, roles, reference, where)
    together = [site, roles["subject"]]
    joined, subject = identified(table, together)
    guess = _with_roles(read_table(joined), roles | {"subject": subject}, reference, where)
    guess.set("subject", together, f"{roles['subject']} seems to be numbered within {site}, so both identify a subject")
    return guess


def _with_roles(
    table: pd.DataFrame, roles: dict[str, Label], reference: Label | None, where: Mapping[str, object]
) -> Guess:
    """Choose the layout, and the keys that it needs."""
    if guess := _times(table, roles, where):
        guess.set_reference(table[roles["arm"]] if roles["arm"] else None, reference)
        return guess
    series = _series(table)
    if roles["subject"]:
        is_wide = bool(series) and table[roles["subject"]].dropna().is_unique
    else:
        is_wide = bool(series) and (not roles["visit"] or any(roles["visit"] in columns for columns in series))
    guess = _wide(table, roles, series, where) if is_wide else _long(table, roles, where)
    baseline = guess.keys.get("baseline")
    if baseline:
        by_subject = table.groupby(roles["subject"])[baseline].first() if roles["subject"] else table[baseline]
        guess.set_missing_baseline(by_subject)
    guess.set_reference(table[roles["arm"]] if roles["arm"] else None, reference)
    return guess


def _times(table: pd.DataFrame, roles: dict[str, Label], where: Mapping[str, object]) -> Guess | None:
    """Guess the keys of times to event, if the table has a row for each subject with a time and a status."""
    numbers = [name for name in table.columns if table[name].dtype.kind in REAL_KINDS]
    time = first_like(TIME_NAMES, numbers)
    flags = [name for name in numbers if table[name].isin([0, 1]).all() or str(name).upper() == "CNSR"]
    statuses = [(key, name) for key, patterns in STATUS_NAMES.items() if (name := first_like(patterns, flags))]
    if not time or not statuses or (roles["subject"] and not table[roles["subject"]].is_unique):
        return None
    guess = Guess()
    guess.set("layout", "times")
    if roles["subject"]:
        guess.set("subject", roles["subject"])
    guess.set("arm", roles["arm"])
    guess.set("time", time)
    key, status = statuses[0]
    guess.set(key, status, "1 is an event, and 0 is censored" if key == "event" else "0 is an event, and 1 is censored")
    if roles["reason"]:
        guess.set("reason", roles["reason"])
    if where:
        guess.set("where", dict(where))
    return guess


def _long(table: pd.DataFrame, roles: dict[str, Label], where: Mapping[str, object]) -> Guess:
    guess = Guess()
    if not roles["outcome"] and roles["baseline"]:  # FEV1 beside FEV1_BL
        stem = re.sub(r"_(bl|base)$", "", str(roles["baseline"]), flags=re.IGNORECASE)
        if stem != roles["baseline"] and stem in table:
            roles["outcome"] = stem
    for role, name in roles.items():
        if name or role not in OPTIONAL_ROLES:
            guess.set(role, name)
    if not roles["subject"] or not roles["visit"]:
        if where:
            guess.set("where", dict(where))
        return guess
    others = table.drop(columns=roles["outcome"], errors="ignore")
    rows = guess.set_where(others, roles["subject"], roles["visit"], where)
    visits = rows[roles["visit"]].dropna().drop_duplicates().tolist()
    is_ordered = isinstance(rows[roles["visit"]].dtype, pd.CategoricalDtype) and rows[roles["visit"]].cat.ordered
    if 1 < len(visits) <= limits.VISITS and numbers_in(visits) is None and not is_ordered:
        guess.set("visits", visits, "in the order of the file; check that it is the order in time")
    return guess


def _series(table: pd.DataFrame) -> list[dict[Label, float]]:
    """Return the sets of numeric columns whose names differ in one number, with their numbers; the likeliest outcome
    first."""
    by_wording: dict[tuple[str, str], dict[Label, float]] = defaultdict(dict)
    for name in table.columns:
        match = NUMBERED.fullmatch(str(name).strip().casefold())
        if match is not None and table[name].dtype.kind in REAL_KINDS:
            by_wording[match["before"], match["after"]][name] = float(match["number"])

    def likelihood(wording: tuple[str, str]) -> tuple[bool, int, int]:
        columns = list(by_wording[wording])
        is_named = bool(first_like(NAMES["outcome"], [wording[0].strip(" _.")]))
        return is_named, len(columns), int(table[columns].nunique().sum())

    several = [wording for wording, columns in by_wording.items() if len(columns) > 1]
    return [by_wording[wording] for wording in sorted(several, key=likelihood, reverse=True)]


def _wide(
    table: pd.DataFrame, roles: dict[str, Label], series: list[dict[Label, float]], where: Mapping[str, object]
) -> Guess:
    numbers = series[0]
    columns = sorted(numbers, key=lambda name: numbers[name])
    outcomes = [name for name in columns if numbers[name] > 0] or columns
    at_zero = next((name for name in columns if numbers[name] == 0), "")
    others = [next(iter(other)) for other in series[1:]]

    guess = Guess()
    guess.set("layout", "wide")
    if roles["subject"]:
        guess.set("subject", roles["subject"])
    guess.set("arm", roles["arm"])
    guess.set("outcomes", outcomes, f"or the columns like {show_all(others)}" if others else "")
    guess.set("visits", [numbers[name] for name in outcomes])
    for stacked in ("visit", "outcome"):
        if stacked in table:
            guess.set(stacked, f"stacked_{stacked}")
    if baseline := roles["baseline"] or at_zero:
        guess.set("baseline", baseline)
    if roles["reason"]:
        guess.set("reason", roles["reason"])
    if where:
        guess.set("where", dict(where))
    return guess
