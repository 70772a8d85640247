"""Formulas as data. formulaic only parses them: expressions are checked against a short list and never run."""

import ast
import functools
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..errors import SpecificationError, check_type

FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "I": lambda x: x,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "center": lambda x: x - np.nanmean(x),
    "scale": lambda x: (x - np.nanmean(x)) / np.nanstd(x, ddof=1),
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Factor(NamedTuple):
    """A column, or a numeric expression: a tree of (function, *arguments) whose leaves are columns and floats."""

    name: str
    tree: Any
    categorical: bool = False


class Formula(NamedTuple):
    terms: tuple[tuple[Factor, ...], ...]  # the empty term is the intercept
    response: str | None = None


def parse(text: str) -> Formula:
    check_type("A formula", text, str, "text such as 'baseline*visit + arm*visit'")
    if len(text) > limits.FORMULA_LENGTH:
        raise SpecificationError(f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}.")
    return _parse(text)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    response, right = None, text
    sides = re.fullmatch(r"\s*(`[^`]*`|[^~`]*)\s*~(.*)", text, re.DOTALL)
    if sides:
        response, right = sides[1].strip(" `") or None, sides[2]
    if re.search(r"[~|\[\]]|(?<![\w.])\.(?!\w)", re.sub(r"`[^`]*`", "x", right)):
        raise SpecificationError(f"Cannot use the formula {text!r}. Join column names with + - * : / and brackets.")
    parser = DefaultFormulaParser()
    try:
        if _most_terms(parser.get_ast(right)) > 10 * limits.MODEL_COLUMNS:
            raise SpecificationError(f"The formula {text!r} has too many terms. Use fewer interactions.")
        terms = sorted(parser.get_terms(right).root, key=lambda term: term.degree)
    except (FormulaicError, SyntaxError, RecursionError, MemoryError) as error:
        reason = str(error).partition("\n")[0]
        raise SpecificationError(
            f"Cannot read the formula {text!r}: {reason} Put a name that has spaces or signs in `backticks`."
        ) from None
    return Formula(tuple(tuple(_factor(f) for f in term.factors if f.expr != "1") for term in terms), response)


def _most_terms(node: Any) -> float:
    """A bound on the terms that a parsed formula expands to."""
    if not hasattr(node, "operator"):
        return 1
    sizes, symbol = [_most_terms(argument) for argument in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        return max(sizes[0], 2) ** min(int(power), 20) if power.isdecimal() and sizes[0] < 1e6 else np.inf
    return {"*": (sizes[0] + 1) * (sizes[-1] + 1) - 1, ":": sizes[0] * sizes[-1]}.get(symbol, sum(sizes))


def _factor(factor: Any) -> Factor:
    text = factor.expr
    if factor.eval_method.value == "lookup":
        return Factor(text, text)
    quoted = {f"_quoted_{i}_": name for i, name in enumerate(re.findall(r"`([^`]*)`", text))}
    source = text
    for alias, name in quoted.items():
        source = source.replace(f"`{name}`", alias)

    def tree(node: ast.AST) -> Any:
        match node:
            case ast.Name(name):
                return quoted.get(name, name)
            case ast.Constant(int() | float() as number) if abs(number) < 1e300:
                return float(number)
            case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
                return FUNCTIONS[name], tree(argument)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)], tree(operand)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
                return OPERATORS[type(op)], tree(left), tree(right)
        raise SpecificationError(
            f"{text!r} is not allowed in a formula, which is never run as Python. It may hold column names, "
            f"arithmetic inside I(), C(column), and the functions {', '.join(FUNCTIONS)}."
        )

    match ast.parse(source.strip(), mode="eval").body:
        case ast.Call(ast.Name("C" | "factor"), [ast.Name() as column], []):
            return Factor(text, tree(column), categorical=True)
        case ast.Constant():
            raise SpecificationError(f"{text} is not a term. Name a column, in `backticks` if its name is a number.")
        case node:
            return Factor(text, tree(node))


def evaluate(tree: Any, column: Callable[[str], np.ndarray]) -> np.ndarray:
    """An expression's value, NaN wherever one of its columns is."""
    if isinstance(tree, str):
        return column(tree)
    if isinstance(tree, float):
        return np.full((1, 1), tree)
    arguments = [evaluate(argument, column) for argument in tree[1:]]
    with np.errstate(all="ignore"):
        return np.where(np.isnan(sum(arguments)), np.nan, tree[0](*arguments))
