"""A plan to start from, with the columns' roles guessed from their names."""

import json
import re
from typing import Any

import pandas as pd

from ..data.labels import distinct
from ..display import plain

NAMES = {
    "subject": r"u?subj.*|patient.*|pat(id|no)|participant.*|p?id",
    "visit": r"a?visit|week|month|time|a?visit.*|day",
    "arm": r"arm|trtp|trt01p|treat.*|therapy|trt.*|arm.*|group",
    "outcome": r"change|chg|.*_chg|outcome|aval|score|y|response",
    "baseline": r"base.*|basval|.*_(bl|base)",
    "reason": r".*reason.*|dc[st]reas",
}
CONTROL = r"placebo.*|pbo|control|ctl|reference|usual care|standard.*"
ANALYSES = """
[primary]
name = "Primary"
# strategy = "MAR"  # the default; an events table's own strategies would come before it
method = {{ name = "Bayes", m = 1000 }}
seed = 1
# model = "baseline*visit + arm*visit"  # the imputation model
# adjust = "baseline"                   # the ANCOVA's covariates

# The other analyses take from [primary] every key that they do not give.
[[sensitivity]]
name = "Jump to reference"
strategy = "J2R"

[[sensitivity]]
name = "Copy increments in reference"
strategy = "CIR"

[[sensitivity]]
name = "MMRM"
analysis = "mmrm"
vcov = "kenward-roger"
{tipping}"""
TIPPING = """
[[tipping]]
name = {name}
arm = {arm}
axes = [{{ arm = {reference} }}, {{ arm = {arm} }}]
"""


def _toml(value: Any) -> str:
    return json.dumps(value if type(value) is int else str(value), ensure_ascii=False).replace("\x7f", r"\u007f")


def _guess(patterns: str, names: list[Any]) -> Any:
    """The first that fits, with the alternatives tried in order."""
    options = re.split(r"\|(?![^(]*\))", patterns)
    return next((name for p in options for name in names if re.fullmatch(p, str(name), re.IGNORECASE)), "")


def starting_plan(table: pd.DataFrame, file: str, reading: dict[str, Any]) -> str:
    columns = list(table.columns)
    roles = {role: _guess(patterns, columns) for role, patterns in NAMES.items()}
    arms = distinct(table[roles["arm"]])[:50] if roles["arm"] else []
    data, hints = {"file": file} | reading, {"reference": arms}
    if {"USUBJID", "PARAMCD", "AVISIT", "AVAL"} <= {str(name).upper() for name in columns}:
        hints["param"] = codes = distinct(table[_guess("paramcd", columns)])
        data |= {"layout": "adam", "param": codes[0] if len(codes) == 1 else "", "outcome": _guess("chg|aval", columns)}
    else:
        data |= {role: name for role, name in roles.items() if name or role not in ("baseline", "reason")}
    data["reference"] = _guess(CONTROL, arms)
    lines = [
        "# The roles are guessed from the columns' names. Check them, and fill in any that are empty.",
        "version = 1",
    ]
    lines += [
        'title = "Sensitivity to missing data"',
        "",
        f"# Columns: {plain(', '.join(map(str, columns)))}",
        "[data]",
    ]
    for key, value in data.items():
        choices = f"  # one of {plain(', '.join(map(_toml, hints[key][:20])))}" if hints.get(key) else ""
        lines.append(f"{key} = {_toml(value)}{choices}")
    others = [arm for arm in arms if arm != data["reference"]] if data["reference"] != "" else []
    reference = _toml(data["reference"])
    tipping = "".join(TIPPING.format(name=_toml(f"Tipping, {a}"), arm=_toml(a), reference=reference) for a in others)
    return "\n".join(lines) + "\n" + ANALYSES.format(tipping=tipping)
