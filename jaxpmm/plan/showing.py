"""What a plan does with finished results: ratios, and adjustments for multiplicity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ..core.aliases import Label
from ..data.followup import FollowUp
from ..data.labels import position
from ..data.trial import Trial
from ..data.wording import labels_of
from ..errors import SpecificationError, check_flag, show, unknown
from ..inference.base import AnyAnalysis
from ..results import endpoints
from ..results.multiplicity import SEQUENCE, WORDS, check_order, procedure_named, sequence_of
from ..results.ratios import logarithmic
from ..results.result import Result
from ..results.terms import Term
from ..text.notes import Note
from ..text.phrases import lowered, quoted, series
from . import values
from .values import Table

SHOWING_KEYS = ("ratios", "adjusted")


@dataclass(frozen=True, kw_only=True)
class Showing:
    """A section's keys `ratios` and `adjusted`."""

    ratios: bool = False
    procedure: str | None = None
    order: Sequence[Label] | None = None

    def check(self, analysis: AnyAnalysis, trial: Trial) -> None:
        if self.ratios:
            logarithmic(analysis.reported, log_outcome=False)
        if self.order is not None:
            sequence_of(self.order, analysis.compared(trial))

    def of(self, result: Result) -> Result:
        if self.procedure is not None:
            result = result.adjusted(self.procedure, self.order)
        return result.ratios() if self.ratios else result

    def describe(self, trial: Trial) -> Note:
        """Describe the adjustment for several arms, in prose."""
        if self.procedure is None:
            return Note()
        procedure = WORDS[self.procedure]
        order = "" if self.order is None else f", in the order {series(map(labels_of(trial).arm, self.order))}"
        when = "" if isinstance(trial, FollowUp) else " at each visit analysed"
        prose = f"P-values were adjusted for the comparisons of several arms{when} by {procedure.prose}{order}."
        return Note(prose=prose, cites=procedure.cites)


def read_showing(keys: Table) -> Showing:
    ratios = keys.get("ratios", False)
    check_flag("ratios", ratios)
    adjusted = keys.get("adjusted", False)
    if adjusted is False:
        return Showing(ratios=ratios)
    table = adjusted if isinstance(adjusted, Mapping) else {"method": adjusted}
    values.check_keys(table, ["method", "order"], "adjusted")
    procedure = procedure_named(table.get("method"))
    check_order(procedure, table.get("order"))
    return Showing(ratios=ratios, procedure=procedure, order=table.get("order"))


@dataclass(frozen=True, kw_only=True)
class Family:
    """A [[multiplicity]] section: one family of tests over several of the plan's analyses."""

    name: str
    method: str
    tests: Sequence[object]

    def check(self, analyses: Mapping[str, tuple[AnyAnalysis, Trial]]) -> None:
        procedure = procedure_named(self.method)
        tested = []
        for test in endpoints.chosen_tests(self.tests, list(analyses), procedure):
            analysis, trial = analyses[test.endpoint]
            arms = analysis.compared(trial)
            endpoints.check_ordered(test, arms, procedure)
            if test.arm is not None:
                position("arm", test.arm, arms)
            if test.term is not None and test.term not in analysis.reported:
                raise SpecificationError(unknown(f"term of {show(test.endpoint)}:", test.term, analysis.reported))
            terms = analysis.terms_in(trial)
            comparison = next((term for term in terms.values() if not term.per_arm), Term(""))
            tested.append((test.endpoint, comparison if test.term is None else terms[test.term]))
        endpoints.warn_of_unknown_directions(tested, procedure)

    def run(self, results: Mapping[str, Result]) -> Result:
        return endpoints.multiplicity(results, self.method, self.tests)

    def describe(self, tested: Result, results: Mapping[str, Result], trials: Mapping[str, Trial]) -> Note:
        """Describe the family in prose. `tested` is what `run` made of the `results`."""
        tests = []
        for row in tested.table.itertuples():
            name = str(row.endpoint)
            trial = trials[name]
            labels = labels_of(trial)
            against = f" against {labels.arm(trial.reference)}" if row.arm in trial.arms else ""
            when = "" if pd.isna(row.visit) or isinstance(trial, FollowUp) else f" at {labels.visit(row.visit)}"
            term = results[name].term(str(row.term)).words
            tests.append(f"{labels.arm(row.arm)}{against} in {quoted(name)} ({lowered(term)}{when})")
        numbered = "; ".join(f"({number}) {test}" for number, test in enumerate(tests, 1))
        procedure = procedure_named(self.method)
        prose = f"The family-wise error rate over {len(tests)} tests was controlled by {WORDS[procedure].prose}"
        if procedure == SEQUENCE:
            prose += (
                f", in the order: {numbered}. A hypothesis could be rejected only if all before it had been, so each "
                "adjusted p-value is the largest unadjusted one up to that place."
            )
            if all(results[str(row.endpoint)].term(str(row.term)).benefit for row in tested.table.itertuples()):
                prose += " A difference in favour of the reference stopped the sequence."
        else:
            prose += f", applied to the unadjusted p-values of: {numbered}."
        return Note(prose=prose, cites=WORDS[procedure].cites)
