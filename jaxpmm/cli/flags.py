"""The groups of command-line flags. An analysis given by flags is a section of a plan, and is read as one."""

import math
import tomllib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from .. import names
from ..errors import SpecificationError, warn

Labels = Annotated[list[str] | None, Parameter(consume_multiple=True)]
Count = Annotated[int, Parameter(alias="-m")]
CountOrLimit = Annotated[int | Literal["inf"], Parameter(alias="-m")]

DEFAULT_METHOD = "bayes"
DEFAULT_M = 1000
ONLY_IN_PLANS = ("data", "endpoint")


@Parameter(name="*", group="File")
@dataclass(kw_only=True)
class Reading:
    encoding: str | None = None
    "The encoding of a file that is not Unicode, such as cp1250."
    decimal: Literal[".", ","] | None = None
    "The decimal mark, where the numbers do not tell it."
    sheet: str | None = None
    "The sheet of a workbook that has several."
    missing: list[str] | None = None
    "A text or number that means a missing value, as in --missing=-99. Repeat it for each. They replace NA."


@Parameter(name="*", group="Data")
@dataclass(kw_only=True)
class Columns:
    subject: str
    "The column that names the subject."
    visit: str
    "The column that names the visit."
    arm: str
    "The column that names the arm."
    outcome: str
    "The column of outcomes."
    reference: str
    "The reference arm, such as placebo."
    baseline: str | None = None
    "The column of baseline values."
    reason: str | None = None
    "The column of reasons for withdrawal."
    events: Path | None = None
    "A file with a row for each intercurrent event."
    day: str | None = None
    "The column of each visit's study day or date, for events that are given by day or date."
    visits: Labels = None
    "The visits in time order, where their labels do not tell it."
    outcome_is: Literal["score", "change", "percent change"] | None = None
    "Whether the outcome is the score or its change from baseline. RTB needs it."
    better: Literal["lower", "higher"] | None = None
    "Whether a lower or a higher outcome is the better. Messages then name the arm that a result favours."
    where: list[str] | None = None
    "COLUMN=VALUE keeps those rows alone. Repeat it for more columns, or for more values of one."
    log: bool = False
    "Analyse the natural logarithms of the outcome and the baseline."
    fill: list[str] | None = None
    "COLUMN or COLUMN=RULE fills a missing covariate with the mean, median, mode or Missing. Repeat it for each."

    def as_keys(self) -> dict[str, object]:
        """Return the flags as the keys of a plan's [data]."""
        keys = {name: value for name, value in asdict(self).items() if value is not None}
        if self.events is not None:
            keys["events"] = str(self.events)
        if self.where is not None:
            keys["where"] = conditions(self.where)
        if self.fill is not None:
            keys["fill"] = fill_rules(self.fill)
        if not self.log:
            del keys["log"]
        return keys


def fill_rules(flags: list[str]) -> dict[str, str | None]:
    """Return the rule that each --fill gives its column, or None for the default."""
    rules: dict[str, str | None] = {}
    for flag in flags:
        column, equals, rule = (part.strip() for part in flag.partition("="))
        if column in rules:
            raise SpecificationError(f"--fill has {column!r} twice. Give each column one rule.")
        rules[column] = rule if equals else None
    return rules


def conditions(flags: list[str]) -> dict[str, list[str]]:
    """Return the values that each --where allows its column."""
    wanted: dict[str, list[str]] = {}
    for flag in flags:
        column, equals, value = flag.partition("=")
        if not equals:
            raise SpecificationError(f"--where takes COLUMN=VALUE, as in --where PARAMCD=GLUC, not {flag!r}.")
        wanted.setdefault(column.strip(), []).append(value)
    return wanted


@Parameter(name="*", group="Analysis")
@dataclass(kw_only=True)
class Section:
    analysis: str = "ancova"
    "The analysis, by its name in a plan, such as responder or mmrm."
    strategy: str | None = None
    "MAR, J2R, CR, CIR, LMCF, ALMCF or RTB. The default is the events file's strategy column, or else MAR."
    model: str | None = None
    "The imputation model's mean, as a formula. The default is `baseline*visit + arm*visit`."
    covariance: str = "us"
    "The covariance structure."
    by_arm: bool = False
    "Fit a covariance for each arm."
    joint_baseline: bool = False
    "Model the baseline as the first outcome."
    adjust: str | None = None
    "The analysis's covariates, as a formula. The default is the baseline."
    method: str = DEFAULT_METHOD
    "How to impute, by its name in a plan, such as bayes, approx-bayes, cond-mean, bmlmi or sequential."
    m: CountOrLimit = DEFAULT_M
    "The number of imputations, or of bootstrap samples for bmlmi. For their limit, give inf."
    seed: int = 0
    "The seed of the random numbers."
    level: float = 0.95
    "The confidence level."
    alternative: Literal["two-sided", "less", "greater"] = "two-sided"
    "The alternative hypothesis."
    margin: float = 0.0
    "The contrast under the null hypothesis."
    settings: Annotated[list[str] | None, Parameter(name="--set")] = None
    "Any other key of a plan's section, as in --set at_most=7 or --set method.donors=reference. It may be repeated."

    def keys(self, others: dict | None = None) -> dict:
        """Return the flags as a plan's keys. `others` come from a command's own flags, and --set can add to them.

        Those left at their defaults are left out, since not every analysis has them.
        """
        default = Section()
        keys: dict = {"analysis": self.analysis, **(others or {})}
        for name in ("strategy", "adjust", "seed", "level", "alternative", "margin"):
            if getattr(self, name) != getattr(default, name):
                keys[name] = getattr(self, name)
        if self._model() != default._model():
            keys["model"] = self._model()
        if (self.method, self.m) != (DEFAULT_METHOD, DEFAULT_M):
            keys["method"] = self._method()
        for setting in self.settings or []:
            _apply(setting, keys, defaults={"method": self._method()})
        for key in ONLY_IN_PLANS:
            if key in keys:
                raise SpecificationError(f"--set {key} has an effect only in a plan. Use the flags, such as --where.")
        return keys

    def _model(self) -> dict[str, object]:
        return {
            "mean": self.model,
            "covariance": self.covariance,
            "by_arm": self.by_arm,
            "joint_baseline": self.joint_baseline,
        }

    def _method(self) -> dict[str, object]:
        from ..imputation.methods import Method
        from ..plan.step import SIZE_KEYS
        from ..plan.values import keys_of

        first = next(iter(keys_of(names.find(Method, self.method, "method"))), None)
        if first in SIZE_KEYS:
            return {"name": self.method, first: math.inf if self.m == "inf" else self.m}
        if self.m != DEFAULT_M:
            warn(
                f"-m has no effect on {self.method}. Remove it, or give the method's own key, as in --set method.b=500."
            )
        return {"name": self.method}


def _apply(setting: str, keys: dict, defaults: dict) -> None:
    """Apply one KEY=VALUE, or TABLE.KEY=VALUE. The value is read as TOML, but text needs no quotes."""
    from ..plan.values import check_integers

    path, equals, text = setting.partition("=")
    if not equals:
        raise SpecificationError(f"--set takes KEY=VALUE, as in --set at_most=7, not {setting!r}.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        value = text.strip()
    check_integers(value, path)
    *tables, key = path.strip().split(".")
    for name in tables:
        inner = keys.get(name, defaults.get(name, {}))
        keys[name] = inner if isinstance(inner, dict) else {"name": inner}
        keys = keys[name]
    keys[key] = value
