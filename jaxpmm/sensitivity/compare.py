"""A table with a row for each assumption."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import pandas as pd

from ..analysis import as_method
from ..core.aliases import Label, Notes
from ..core.keywords import guarded
from ..data.trial import Trial
from ..errors import SpecificationError, quiet
from ..imputation.base import model_for
from ..imputation.draws import Draws
from ..imputation.handlings import StrategyLike, restated
from ..imputation.model import FollowUpModel
from ..imputation.moves import DeltaLike
from ..imputation.strategies import CIR, CR, J2R
from ..inference.ancova import ancova
from ..inference.choosing import AnalysisLike
from ..models.formula.terms import Adjust
from ..models.visits import VisitLike, timepoints
from ..results.result import Result, extended
from ..results.terms import Term
from .assumptions import imputer_of, label_of
from .surface import at_one_visit

Assumption: TypeAlias = StrategyLike | tuple[StrategyLike, DeltaLike] | Result

LABELS = ["term", "arm", "visit"]
NUMBERS = ["estimate", "se", "df", "lower", "upper", "statistic", "p"]
OTHER_TESTS = ["p_adjusted", "interaction_p"]  # kept where some result has them
EVERYONE = "all subjects"  # the subgroup of a result that has none, beside one that has


class Direction(NamedTuple):
    """How to read the comparisons of some arms with their reference."""

    arms: tuple[Label, ...]
    reference: Label
    benefit: int  # as `Term` has it

    @classmethod
    def of(cls, trial: Trial, term: Term) -> "Direction":
        return cls(arms=tuple(trial.arms[1:]), reference=trial.reference, benefit=term.benefit)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """A table of `side_by_side` that knows which side of its contrasts favours whom, for a forest plot."""

    direction: Direction | None = field(default=None, kw_only=True)


@guarded
def compare(
    draws: Draws,
    assumptions: Sequence[Assumption] | Mapping[str, Assumption] | None = None,
    adjust: Adjust = None,
    *,
    visit: VisitLike = None,
    analysis: AnalysisLike = ancova,
    **options: object,
) -> Result:
    """Return the contrasts at one visit under each of several assumptions, side by side.

    Args:
        draws: The draws, from `fit`.
        assumptions: A list, or a dict from label, of strategies, (strategy, delta) pairs, or finished results such as
            `mmrm` gives. The default is the table of Roger (2011): MAR, LMCF, and J2R, CR and CIR to each arm in turn.
            For counts and times to event it is each strategy that they have.
        adjust: The analysis's covariates.
        visit: The visit to analyse, or an `Average` or `OverVisits`. The default is the last.
        analysis: A function such as `responder`, an `Analysis`, or the name of either. For counts and times to
            event the default stands for `negative_binomial` and `cox`.
        **options: The analysis's own, such as `margin`.

    Returns:
        A result with a column `assumption`, which `plots.forest` draws.

    Example:
        >>> draws = pmm.fit(pmm.example_trial(), seed=1)
        >>> table = pmm.compare(draws, ["MAR", "J2R", "CIR"]).to_frame()
        >>> table.sort_values("estimate").assumption.tolist()
        ['MAR', 'CIR', 'J2R']
    """
    impute = imputer_of(draws)
    chosen = at_one_visit(draws.trial, analysis, visit, {"adjust": adjust, **options}, draws.method)
    left_out: Notes = {}
    if assumptions is None and isinstance(fitted := model_for(draws.trial), FollowUpModel):
        assumptions = [kind() for kind in fitted.strategies]
    if assumptions is None:
        copying = [kind(reference=arm) for kind in (J2R, CR, CIR) for arm in reversed(draws.trial.arms)]
        left_out = _why_not_lmcf(draws)
        assumptions = ["MAR", *copying] if left_out else ["MAR", "LMCF", *copying]
    results = {}
    for label, item in _by_label(assumptions).items():
        if isinstance(item, Result):
            results[label] = item
        else:
            strategy, delta = item if isinstance(item, tuple) else (item, None)
            results[label] = chosen.run(impute(strategy), delta)
    table = side_by_side(results, timepoints(draws.trial, chosen.visit)[0].label)
    table.notes.update(left_out)
    # A finished result may be of any outcome or definition of response, so its direction is not known.
    if any(isinstance(item, Result) for item in _by_label(assumptions).values()):
        return table
    return extended(table, Comparison, direction=Direction.of(draws.trial, table.term(table.table["term"].iloc[0])))


def _why_not_lmcf(draws: Draws) -> Notes:
    """Return a note, if this trial and model leave the default table's LMCF undefined."""
    try:
        with quiet():
            as_method(draws.method).check(draws.trial, draws.model, restated(draws.trial, draws.strategy, "LMCF"))
    except SpecificationError as error:
        return {"LMCF": f"left out. {error}"}
    return {}


def _by_label(assumptions: Sequence[Assumption] | Mapping[str, Assumption]) -> Mapping[str, Assumption]:
    if isinstance(assumptions, Mapping):
        return assumptions
    given: list = list(assumptions) if isinstance(assumptions, list | tuple) else [assumptions]
    labelled = {_label(item): item for item in given}
    if len(labelled) < len(given):
        raise SpecificationError("Two assumptions have the same label. Give them as a dict from label.")
    return labelled


def _label(item: Assumption) -> str:
    if isinstance(item, Result):
        return item.title
    if isinstance(item, tuple):
        strategy, delta = item
        return f"{label_of(strategy)} + {delta}"
    return label_of(item)


def side_by_side(results: Mapping[str, Result], visit: Label = None, as_tested: bool = False) -> Result:
    """Return each result's main contrasts, with any columns of text that its analysis adds.

    `as_tested` takes the p-values from each analysis's own test, as a study's summary does.
    """
    if not results:
        raise SpecificationError("Give at least one assumption.")
    tables = [
        (result.conclusions if as_tested else result.contrasts)(visit).assign(assumption=label)
        for label, result in results.items()
    ]
    if any("subgroup" in table for table in tables):
        tables = [
            table.assign(subgroup=table.get("subgroup", EVERYONE)).astype({"subgroup": object}) for table in tables
        ]
    tests = [name for name in OTHER_TESTS if any(name in table for table in tables)]
    texts = [name for table in tables for name, column in table.items() if column.dtype.kind not in "fiu"]
    columns = dict.fromkeys(["assumption", *LABELS, *texts, *NUMBERS, *tests])
    return Result(
        title="Contrasts under each assumption",
        table=pd.concat(tables, ignore_index=True).reindex(columns=list(columns)),
        notes=_merged_notes(results),
        terms={name: term for result in results.values() for name, term in result.terms.items()},
    )


def _merged_notes(results: Mapping[str, Result]) -> Notes:
    """Merge the results' notes.

    Notes that every result shares are kept. Those that differ are given with their rows' labels.
    """
    notes = {}
    for heading in dict.fromkeys(heading for result in results.values() for heading in result.notes):
        rows_by_text: dict[str, list[str]] = {}
        for label, result in results.items():
            if heading in result.notes:
                rows_by_text.setdefault(result.notes[heading], []).append(str(label))
        if [len(rows) for rows in rows_by_text.values()] == [len(results)]:
            notes[heading] = next(iter(rows_by_text))
        elif heading != "Assumption":  # which the rows' labels give
            notes[heading] = " ".join(f"[{'; '.join(rows)}] {text}." for text, rows in rows_by_text.items())
    return notes
