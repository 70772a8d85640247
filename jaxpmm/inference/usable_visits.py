"""Analyses of each visit by itself, in which a visit that has no estimate does not discard the others."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from ..core.aliases import Label
from ..data.labels import position
from ..data.trial import Trial
from ..errors import FitError, collected, show, show_all, warn
from ..imputation.imputations import Imputations
from ..imputation.moves import DeltaLike
from ..results.result import Result, extended
from ..text.notes import Note
from ..text.phrases import joined
from .base import Analysis

OMITTED = "Visits left out"


class UnusableVisits(FitError):
    """Some visits have no estimate. The message is of the first."""

    reasons: Mapping[Label, str]  # whole sentences, for each such visit
    analysed: list[Label]  # every visit that was tried


@dataclass(frozen=True, eq=False, repr=False)
class WithoutLastVisit(Result):
    """A result whose last visit has no estimate. No earlier visit takes its place as the default."""

    _reason: str = field(kw_only=True)

    def contrasts(self, visit: Label = None, term: str | None = None, *, subgroup: Label = None) -> pd.DataFrame:
        if visit is None:
            present = show_all(dict.fromkeys(self.table["visit"]))
            raise FitError(f"The last visit has no result. {self._reason} Choose another with visit=: {present}.")
        return super().contrasts(visit, term, subgroup=subgroup)


@dataclass(frozen=True, kw_only=True)
class VisitByVisit(Analysis):
    """An analysis whose `estimates` calls `refuse_visits` for those that it cannot estimate."""

    def refuse_visits(self, trial: Trial, problems: Mapping[int, str], advice: str = "") -> None:
        """Stop if there is any problem. Each is a clause, under its visit's position among those analysed."""
        if not problems:
            return
        analysed = [trial.visits[j] for j in self.visits(trial)]
        reasons = {
            analysed[k]: joined(f"At visit {show(analysed[k])}{problem}.", advice) for k, problem in problems.items()
        }
        error = UnusableVisits(f"{next(iter(reasons.values()))} Or choose other visits with visit=.")
        error.reasons = reasons
        error.analysed = analysed
        raise error

    def run(self, imputed: Imputations, delta: DeltaLike = None) -> Result:
        """Analyse the visits that have an estimate, and say which have none. It is an error if none has one."""
        analysis = self
        errors: list[UnusableVisits] = []
        while True:  # each round leaves out a visit, or is the last
            messages: list[str] = []
            try:
                with collected() as messages:
                    result = Analysis.run(analysis, imputed, delta)
                break
            except UnusableVisits as error:
                errors.append(error)
                usable = [visit for visit in error.analysed if visit not in error.reasons]
                if not usable:
                    raise errors[0] from None
                analysis = dataclasses.replace(self, visit=usable)
                messages.clear()  # the next round gives them again
            finally:
                for message in messages:
                    warn(message)
        return _with_omissions(result, errors) if errors else result


def _with_omissions(result: Result, errors: list[UnusableVisits]) -> Result:
    """Say in a warning and a note which visits were left out, and why."""
    asked = errors[0].analysed
    reasons = {visit: reason for error in errors for visit, reason in error.reasons.items()}
    omitted = sorted(reasons, key=lambda visit: position("visit", visit, asked))
    last = asked[-1]
    remark = " That includes the last, so the result has no main comparison." if last in reasons else ""
    why = joined(*(reasons[visit] for visit in omitted))
    warn(f"The result leaves out visit {show_all(omitted)}.{remark} {why}")
    words = f"visit {show_all(omitted, len(omitted))}"
    note = Note(
        f"{words}, where the analysis has no estimate", f"The analysis had no estimate at {words}, which was left out."
    )
    notes = {**result.notes, OMITTED: note}
    if last not in reasons:
        return dataclasses.replace(result, notes=notes)
    title = f"{result.title} (no result at the last visit, {last})"
    return extended(result, WithoutLastVisit, title=title, notes=notes, _reason=reasons[last])
