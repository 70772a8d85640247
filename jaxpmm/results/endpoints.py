"""One family of tests over several results, such as the doses of several endpoints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ..core.aliases import Label
from ..core.keywords import guarded
from ..data.labels import position
from ..errors import SpecificationError, check_type, show, show_all, unknown, warn
from . import families
from . import multiplicity as procedures
from .result import Result
from .terms import Term

COLUMNS = ["endpoint", "term", "arm", "visit", "estimate", "se", "df", "lower", "upper", "statistic", "p"]


@dataclass(frozen=True, kw_only=True)
class Chosen:
    """Some tests of one result. The defaults are every arm, the last visit and the result's `tested_term`."""

    endpoint: str
    arm: Label = None
    visit: Label = None
    term: str | None = None


def chosen_tests(tests: Sequence[object] | None, endpoints: Sequence[str], procedure: str) -> list[Chosen]:
    """Check everything about a family that can be checked without its results."""
    if procedure == procedures.DUNNETT:
        raise SpecificationError("Dunnett's procedure is for the doses of one endpoint. Use its result's adjusted().")
    if tests is not None and (isinstance(tests, str) or not isinstance(tests, Sequence) or not tests):
        raise SpecificationError("tests must be a list, as in [('HbA1c', 'High'), ('HbA1c', 'Low'), 'Weight'].")
    chosen = [_chosen(test) for test in (endpoints if tests is None else tests)]
    for test in chosen:
        if test.endpoint not in endpoints:
            raise SpecificationError(unknown("endpoint", test.endpoint, endpoints))
    return chosen


def _chosen(test: object) -> Chosen:
    if isinstance(test, Mapping) and "endpoint" in test and test.keys() <= {"endpoint", "arm", "visit", "term"}:
        return Chosen(**test)
    if isinstance(test, str):
        return Chosen(endpoint=test)
    if isinstance(test, tuple | list) and len(test) == 2:
        endpoint, arm = test
        return Chosen(endpoint=endpoint, arm=arm)
    raise SpecificationError(
        f"A test is an endpoint's name, a pair of that and an arm, or a dict with `endpoint` and any of `arm`, `visit` "
        f"and `term`, not {test!r}."
    )


def check_ordered(test: Chosen, arms: Sequence[Label], procedure: str) -> None:
    if procedure == procedures.SEQUENCE and test.arm is None and len(arms) > 1:
        raise SpecificationError(
            f"A fixed sequence needs the order of the arms of {show(test.endpoint)}. List a test for each of "
            f"{show_all(arms)}, as in [{test.endpoint!r}, {arms[0]!r}]."
        )


def warn_of_unknown_directions(tests: Sequence[tuple[str, Term]], procedure: str) -> None:
    """Warn if a harm would stop a fixed sequence at some endpoints, and pass for a benefit at others."""
    undirected = dict.fromkeys(name for name, term in tests[:-1] if not term.benefit)
    if procedure == procedures.SEQUENCE and undirected and any(term.benefit for _, term in tests):
        warn(
            f"It is not known which direction is better for {show_all(undirected)}, so a significant harm there would "
            "not stop the fixed sequence. Give its data better='lower' or better='higher'."
        )


def _rows(result: Result, test: Chosen, procedure: str) -> pd.DataFrame:
    check_type(f"The result {show(test.endpoint)}", result, Result, "what an analysis returns")
    rows = result.contrasts(test.visit, test.term or result.tested_term)
    arms = rows["arm"].tolist()
    if not rows["arm"].is_unique:
        raise SpecificationError(f"{show(test.endpoint)} has several rows for an arm. Give a result with no subgroups.")
    check_ordered(test, arms, procedure)
    if test.arm is not None:
        rows = rows.iloc[[position("arm", test.arm, arms)]]
    return rows.assign(endpoint=test.endpoint).reindex(columns=COLUMNS)


def _shared_terms(results: Mapping[str, Result]) -> dict[str, Term]:
    """Describe the terms of all the results. One whose direction differs between endpoints has none."""
    terms: dict[str, Term] = {}
    for result in results.values():
        for name, term in result.terms.items():
            terms[name] = term if terms.get(name, term).better == term.better else replace(term, better=None)
    return terms


@guarded
def multiplicity(results: Mapping[str, Result], method: str, tests: Sequence[object] | None = None) -> Result:
    """Adjust the p-values of several endpoints as one family.

    Args:
        results: Each endpoint's result, by its name.
        method: "holm", "hochberg", "bonferroni" or "fixed sequence".
        tests: The family, in the order of a fixed sequence. A test is an endpoint's name, for all its arms; a pair of
            a name and an arm; or a dict with `endpoint` and any of `arm`, `visit` and `term`. The default is every
            result at its last visit. The default term is the analysis's own test, or else its first comparison.

    Returns:
        A result with a row for each test, and the columns `endpoint` and `p_adjusted`.

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), seed=1))
        >>> results = {"Change": pmm.ancova(imputed), "Response": pmm.responder(imputed, at_most=-8)}
        >>> table = pmm.multiplicity(results, "holm").to_frame()
        >>> bool((table.p_adjusted >= table.p).all())
        True
    """
    check_type("results", results, Mapping, "a dict from each endpoint's name to its result")
    procedure = procedures.procedure_named(method)
    chosen = chosen_tests(tests, list(results), procedure)
    if not chosen:
        raise SpecificationError("Give at least one result.")
    table = pd.concat([_rows(results[test.endpoint], test, procedure) for test in chosen], ignore_index=True)
    repeated = table[table.duplicated(["endpoint", "term", "arm", "visit"])]
    if len(repeated):
        first = repeated.iloc[0]
        raise SpecificationError(f"The test of {show(first.arm)} in {show(first.endpoint)} is there twice. Remove one.")
    terms = [results[endpoint].term(name) for endpoint, name in zip(table["endpoint"], table["term"])]
    warn_of_unknown_directions(list(zip(table["endpoint"], terms)), procedure)
    table["p_adjusted"] = families.adjusted_p(table, terms, procedure, list(range(len(table))))
    return Result(
        title="Tests adjusted for multiplicity",
        table=table,
        notes={"Multiplicity": families.describe(procedure, None, f"these {len(table)} tests", terms)},
        terms=_shared_terms(results),
    )
