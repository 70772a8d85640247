"""What a plan does with finished results: ratios, and adjustments for multiplicity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..core.aliases import Label
from ..data.labels import position
from ..data.trial import Trial
from ..errors import SpecificationError, check_flag, show, unknown
from ..inference.base import AnyAnalysis
from ..results import endpoints
from ..results.multiplicity import check_order, procedure_named, sequence_of
from ..results.ratios import logarithmic
from ..results.result import Result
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
        for test in endpoints.chosen_tests(self.tests, list(analyses), procedure):
            analysis, trial = analyses[test.endpoint]
            arms = analysis.compared(trial)
            endpoints.check_ordered(test, arms, procedure)
            if test.arm is not None:
                position("arm", test.arm, arms)
            if test.term is not None and test.term not in analysis.reported:
                raise SpecificationError(unknown(f"term of {show(test.endpoint)}:", test.term, analysis.reported))

    def run(self, results: Mapping[str, Result]) -> Result:
        return endpoints.multiplicity(results, self.method, self.tests)
