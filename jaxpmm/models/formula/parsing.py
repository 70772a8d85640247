"""Formulas as data. formulaic only parses them: expressions are checked against a short list and never run."""

import ast
import functools
import operator
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ...core import limits
from ...errors import SpecificationError, check_type

if TYPE_CHECKING:
    from formulaic.parser.types import Factor as ParsedFactor

TERMS_PER_COLUMN = 10  # the bound on a formula's terms counts repeats, so it may pass the limit on columns this far
# Past these a power has too many terms in any case, and working the bound out would itself be slow.
HIGHEST_POWER = 20
LARGEST_BASE = 1e6
LARGEST_NUMBER = 1e300  # a longer integer might not fit in a float

ALIASES = ("baseline", "visit", "arm")
# formulaic drops backticks, so an alias that is in them gets this invisible ending, and means the column so called.
AS_WRITTEN = "\u2063"

SIDES = re.compile(r"\s*(?P<left>`[^`]*`|[^~`]*)\s*~(?P<right>.*)", re.DOTALL)
QUOTED_NAME = re.compile(r"`([^`]*)`")
QUOTED_NAME_OR_CARET = re.compile(r"`([^`]*)`|\^")
# What formulaic reads and these models do not have: a second ~, several parts, stages, and "." for all columns.
UNSUPPORTED = re.compile(r"[~|\[\]]|(?<![\w.])\.(?!\w)")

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
OPERATORS: dict[type, Callable[..., np.ndarray]] = {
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


class Operation(NamedTuple):
    """One of FUNCTIONS or OPERATORS, with its arguments."""

    function: Callable[..., np.ndarray]
    arguments: tuple["Expression", ...]


Expression: TypeAlias = str | float | Operation  # text is a column's name


class Factor(NamedTuple):
    """A column, or a numeric expression in columns."""

    name: str
    tree: Expression
    categorical: bool = False


INTERCEPT: tuple[Factor, ...] = ()


class Formula(NamedTuple):
    """A sum of terms, each a product of factors."""

    terms: tuple[tuple[Factor, ...], ...]
    response: str | None = None
    self_crossed: tuple[str, ...] = ()  # names written as x*x, x:x or x^2, all of which are just x


def parse(text: str) -> Formula:
    """Return a formula's terms, with those of lower order first."""
    check_type("A formula", text, str, "text such as 'baseline*visit + arm*visit'")
    if len(text) > limits.FORMULA_LENGTH:
        raise SpecificationError(f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}.")
    return _parse(text)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    response, right = _sides(text)
    if UNSUPPORTED.search(QUOTED_NAME.sub("x", right)):
        raise SpecificationError(f"Cannot use the formula {text!r}. Join column names with + - * : / and brackets.")
    right = QUOTED_NAME_OR_CARET.sub(_prepared, right)
    parser = DefaultFormulaParser()
    try:
        syntax = parser.get_ast(right)
        if _most_terms(syntax) > TERMS_PER_COLUMN * limits.MODEL_COLUMNS:
            raise SpecificationError(f"The formula {text!r} has too many terms. Use fewer interactions.")
        parsed = sorted(parser.get_terms(right).root, key=lambda term: term.degree)
    except (FormulaicError, SyntaxError, RecursionError, MemoryError) as error:
        reason = str(error).partition("\n")[0]
        raise SpecificationError(
            f"Cannot read the formula {text!r}: {reason} Put a name that has spaces or signs in `backticks`."
        ) from None
    terms = []
    for term in parsed:
        terms.append(tuple(_factor(factor) for factor in term.factors if factor.expr != "1"))
    return Formula(terms=tuple(terms), response=response, self_crossed=tuple(_self_crossed(syntax)))


def _prepared(match: re.Match[str]) -> str:
    """Return what formulaic is given for a caret or a quoted name.

    Python binds ^ more loosely than +, so it must become ** before formulaic tidies the brackets of I((a + b)^2).
    """
    name = match[1]
    if name is None:
        return "**"
    return f"`{name}{AS_WRITTEN}`" if name.casefold() in ALIASES else match[0]


def _self_crossed(node: object) -> list[str]:
    """Return the names that a node of formulaic's syntax tree crosses with themselves."""
    if not (hasattr(node, "operator") and hasattr(node, "args")):
        return []
    names = [getattr(argument, "token", None) for argument in node.args]
    is_power = node.operator.symbol == "**"
    is_square = node.operator.symbol in ("*", ":") and names[0] == names[-1]
    if (is_power or is_square) and names[0] is not None:
        return [names[0]]
    return [name for argument in node.args for name in _self_crossed(argument)]


def _sides(text: str) -> tuple[str | None, str]:
    """Return the response, if one is named, and the right side."""
    sides = SIDES.fullmatch(text)
    if sides is None:
        return None, text
    response = sides["left"].strip(" `")
    return response or None, sides["right"]


def _most_terms(node: object) -> float:
    """Return a bound on the terms that a node of formulaic's syntax tree expands to, found without expanding it."""
    if not (hasattr(node, "operator") and hasattr(node, "args")):
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    match node.operator.symbol:
        case "**":
            power = str(getattr(node.args[1], "token", ""))
            if not (power.isdecimal() and sizes[0] < LARGEST_BASE):
                return np.inf
            return max(sizes[0], 2) ** min(int(power), HIGHEST_POWER)
        case "*":
            return (sizes[0] + 1) * (sizes[-1] + 1) - 1
        case ":":
            return sizes[0] * sizes[-1]
        case _:
            return sum(sizes)


def _factor(factor: "ParsedFactor") -> Factor:
    text = factor.expr
    if factor.eval_method.value == "lookup":
        return Factor(name=text, tree=text)
    # Python's parser knows no backticks, so each quoted name gets a plain stand-in.
    quoted = {f"_quoted_{i}_": name for i, name in enumerate(QUOTED_NAME.findall(text))}
    source = text
    for stand_in, name in quoted.items():
        source = source.replace(f"`{name}`", stand_in)

    def tree(node: ast.AST) -> Expression:
        match node:
            case ast.Name(name):
                return quoted.get(name, name)
            case ast.Constant(int() | float() as number) if abs(number) < LARGEST_NUMBER:
                return float(number)
            case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
                return Operation(FUNCTIONS[name], (tree(argument),))
            case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
                return Operation(OPERATORS[type(sign)], (tree(operand),))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
                return Operation(OPERATORS[type(op)], (tree(left), tree(right)))
        raise SpecificationError(
            f"{text!r} is not allowed in a formula, which is never run as Python. It may hold column names, "
            f"arithmetic inside I(), C(column), and the functions {', '.join(FUNCTIONS)}."
        )

    match ast.parse(source.strip(), mode="eval").body:
        case ast.Call(ast.Name("C" | "factor"), [ast.Name() as column], []):
            return Factor(name=text, tree=tree(column), categorical=True)
        case ast.Constant():
            raise SpecificationError(f"{text} is not a term. Name a column, in `backticks` if its name is a number.")
        case node:
            return Factor(name=text, tree=tree(node))


def evaluate(tree: Expression, column: Callable[[str], np.ndarray]) -> np.ndarray:
    """Return an expression's value, NaN wherever one of its columns is.

    `column` gives a column's values by its name.
    """
    if isinstance(tree, str):
        return column(tree)
    if not isinstance(tree, Operation):
        return np.full((1, 1), tree)
    arguments = [evaluate(argument, column) for argument in tree.arguments]
    with np.errstate(all="ignore"):
        missing = np.isnan(sum(arguments))
        return np.where(missing, np.nan, tree.function(*arguments))
