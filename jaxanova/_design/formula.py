"""Formula text to ordered terms.

formulaic supplies the syntax tree. The tree is expanded here, and calls are matched against a
fixed list, so that no part of a formula is ever evaluated as Python.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from jaxanova._design.formula_text import FormulaText
from jaxanova._messages import InputError

MAX_TERMS = 512
MAX_DEGREE = 10
FUNCTIONS = ("log", "log2", "log10", "log1p", "sqrt", "exp")
_BRACKET = "|"  # The transform of a symbol that holds a random term's place during expansion.


@dataclass(frozen=True)
class Symbol:
    """A column, perhaps transformed. `degree` is the exponent of a power or a polynomial."""

    column: str
    transform: str = ""
    degree: float = 1

    @property
    def label(self) -> str:
        if self.transform == _BRACKET:
            return self.column
        if self.transform == "power":
            return f"I({self.column}**{self.degree:g})"
        if self.transform == "poly":
            return f"poly({self.column}, {self.degree:g})"
        return f"{self.transform}({self.column})" if self.transform else self.column


Product = tuple[Symbol, ...]


@dataclass(frozen=True)
class RandomTerm:
    """`(terms | group)`: effects that differ at random among the combinations of `group`.

    The empty product, if present, comes first and is the intercept. With `||` the effects of
    different terms are not `correlated`.
    """

    group: tuple[str, ...]
    terms: tuple[Product, ...]
    correlated: bool = True

    @property
    def label(self) -> str:
        slopes = [":".join(symbol.label for symbol in term) for term in self.terms if term]
        effects = " + ".join(["1" if () in self.terms else "0", *slopes])
        return f"({effects} {'|' if self.correlated else '||'} {':'.join(self.group)})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. The empty product, if present, comes first and is the intercept.

    `terms` and `symbols` are the fixed part. `factors` are the columns inside C(), and those that
    only group random effects: as in lme4, `t + (1 | s:t)` leaves the fixed `t` a covariate.
    """

    text: str
    responses: tuple[Symbol, ...]
    terms: tuple[Product, ...]
    factors: frozenset[str]
    random: tuple[RandomTerm, ...] = ()

    @property
    def symbols(self) -> tuple[Symbol, ...]:
        return _symbols(self.terms)

    @property
    def slopes(self) -> tuple[Symbol, ...]:
        """The variables to the left of a bar."""
        return _symbols(term for random in self.random for term in random.terms)

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns to the right of a bar."""
        return tuple(dict.fromkeys(name for random in self.random for name in random.group))

    @property
    def columns(self) -> tuple[str, ...]:
        variables = [symbol.column for symbol in (*self.symbols, *self.slopes)]
        return tuple(dict.fromkeys([*variables, *self.groups]))


def _symbols(terms: Iterable[Product]) -> tuple[Symbol, ...]:
    return tuple(dict.fromkeys(symbol for term in terms for symbol in term))


def parse_formula(text: str) -> Formula:
    """Parse `responses ~ terms + (effects | group)`; the left side may be absent."""
    if not isinstance(text, str):
        raise InputError(
            f"The formula must be text such as 'y ~ a * b', not {type(text).__name__}."
        )
    hidden = FormulaText(text)
    try:
        return _parse(text, hidden)
    except (FormulaicError, SyntaxError) as error:
        reason = hidden.restore(str(error).splitlines()[0])
        raise InputError(f"Cannot read the formula {text!r}: {reason}") from None
    except InputError as error:
        raise InputError(hidden.restore(str(error))) from None
    except RecursionError:
        raise _too_large() from None


def _parse(text: str, hidden: FormulaText) -> Formula:
    expander = _Expander(hidden)
    tree = DefaultFormulaParser().get_ast(hidden.plain)
    parts = tree.args if isinstance(tree, ASTNode) and tree.operator.symbol == "~" else [tree]
    if len(parts) == 2 and not _is_sum(parts[0]):
        raise InputError(
            f"The left side of {text!r} must be columns joined by '+', each a response. "
            "Compute a difference or a ratio as a column of the table."
        )
    responses = _symbols(expander.expand(parts[0])) if len(parts) == 2 else ()
    right = sorted(expander.expand(parts[-1]), key=bool)
    brackets = [term[0] for term in right if len(term) == 1 and term[0].transform == _BRACKET]
    fixed = tuple(term for term in right if not (len(term) == 1 and term[0] in brackets))
    for symbol in (*responses, *_symbols(fixed)):
        if symbol.transform == _BRACKET:
            raise InputError(f"Join the random term {symbol.column} to the right side with '+'.")
    if not fixed:
        kind = "fixed terms" if brackets else "terms"
        raise InputError(f"The formula {text!r} has no {kind}. '~ 1' tests the mean.")
    random = tuple(term for symbol in brackets for term in _random_terms(symbol.column, expander))
    formula = Formula(text, responses, fixed, frozenset(expander.factors), random)
    variables = {symbol.column for symbol in (*formula.symbols, *formula.slopes)}
    return replace(formula, factors=formula.factors | (set(formula.groups) - variables))


def _random_terms(name: str, expander: _Expander) -> list[RandomTerm]:
    """Expand one bracket; `(1 | site/s)` is `(1 | site) + (1 | site:s)`."""
    bracket = expander.hidden.brackets[name]
    effects = sorted(expander.expand(DefaultFormulaParser().get_ast(bracket.effects)), key=bool)
    if not effects:
        raise InputError(f"The random term {name} has no effects. (1 | group) is an intercept.")
    # An expander of its own, since C() around a group says nothing about the fixed part.
    tree = DefaultFormulaParser(include_intercept=False).get_ast(bracket.group)
    groups = _Expander(expander.hidden).expand(tree)
    if not (groups and all(groups)) or any(symbol.transform for symbol in _symbols(groups)):
        raise InputError(
            f"The right side of the random term {name} must be columns, joined by ':' or '/'."
        )
    return [
        RandomTerm(tuple(symbol.column for symbol in group), tuple(effects), bracket.correlated)
        for group in groups
    ]


def _is_sum(node: Any) -> bool:
    if isinstance(node, Token):
        return node.kind is not Token.Kind.VALUE
    return bool(node.operator.symbol == "+") and all(map(_is_sum, node.args))


def _crossed_with_itself(name: str, written: str, degree: str) -> InputError:
    return InputError(
        f"In a formula, {written} crosses {name} with itself and is just {name}. For a power, "
        f"write I({name}**{degree}) or poly({name}, {degree})."
    )


def _too_large() -> InputError:
    return InputError(
        f"The formula expands to more than {MAX_TERMS} terms. Limit the order of the "
        "interactions, as in (a + b + c)^2, or pass many responses as an array."
    )


def _distinct(terms: Iterable[Product]) -> list[Product]:
    seen: dict[frozenset[Symbol], Product] = {}
    for term in terms:
        seen.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(seen) > MAX_TERMS:
            raise _too_large()
    return list(seen.values())


def _products(left: list[Product], right: list[Product]) -> list[Product]:
    return _distinct(a + b for a in left for b in right)


def _power(base: list[Product], exponent: Any) -> list[Product]:
    if not (isinstance(exponent, Token) and exponent.token.isdecimal()):
        raise InputError("The exponent in a formula must be a positive whole number.")
    if len(base) == 1 and len(base[0]) == 1:
        name = base[0][0].label
        raise _crossed_with_itself(name, f"{name}^{exponent.token}", exponent.token)
    terms = base
    for _ in range(min(int(exponent.token), len(base)) - 1):
        terms = _distinct(terms + _products(terms, base))
    return sorted(terms, key=len)


class _Expander:
    """Walks a syntax tree, and remembers the columns that it saw inside C()."""

    def __init__(self, hidden: FormulaText) -> None:
        self.hidden = hidden
        self.factors: set[str] = set()

    def expand(self, node: Any) -> list[Product]:
        if isinstance(node, Token):
            return [self._leaf(node)]
        operator = node.operator.symbol
        if operator in ("^", "**"):
            return _power(self.expand(node.args[0]), node.args[1])
        if operator not in ("+", "-", "*", ":", "/") or not node.args:
            raise InputError(
                f"The operator {operator!r} is not supported in formulas. Use + - * : / ^ or **."
            )
        left = self.expand(node.args[0]) if len(node.args) == 2 else []
        right = self.expand(node.args[-1])
        if operator == "+":
            return _distinct(left + right)
        if operator == "-":
            if () in right and () not in left:
                raise InputError("Remove the intercept once, outside brackets: '~ 0 + a'.")
            removed = set(map(frozenset, right))
            kept = [term for term in left if frozenset(term) not in removed]
            if right and len(kept) == len(left):
                name = ":".join(symbol.label for symbol in right[0])
                raise InputError(
                    f"In a formula, '-' removes a term, but {name} is not among those before it. "
                    "Compute a difference as a column of the table, and put a name that holds "
                    "'-' in backquotes."
                )
            return kept
        if left == right and [len(term) for term in left] == [1] and operator != "/":
            name = left[0][0].label
            raise _crossed_with_itself(name, f"{name}{operator}{name}", "2")
        if operator == ":":
            return _products(left, right)
        if operator == "/":
            return _distinct(left + _products([sum(left, ())], right))
        return sorted(_distinct(left + right + _products(left, right)), key=len)

    def _leaf(self, token: Token) -> Product:
        if token.token in self.hidden.brackets:
            return (Symbol(token.token, _BRACKET),)
        if token.kind is Token.Kind.NAME:
            return (Symbol(self.hidden.column(token.token)),)
        if token.kind is Token.Kind.VALUE and token.token == "1":
            return ()
        symbol = _match_call(token.token) if token.kind is Token.Kind.PYTHON else None
        if symbol is None or symbol.column in self.hidden.brackets:
            raise InputError(
                f"{token.token!r} is not allowed in a formula. Use a column's name (in backquotes "
                f"if it is unusual), C(x), I(x**2), poly(x, 2) up to degree {MAX_DEGREE}, or one "
                f"of {', '.join(FUNCTIONS)}. Compute anything else as a column of the table."
            )
        symbol = replace(symbol, column=self.hidden.column(symbol.column))
        if symbol.transform == "C":
            self.factors.add(symbol.column)
            return (Symbol(symbol.column),)
        return (symbol,)


def _match_call(code: str) -> Symbol | None:
    tree = ast.parse(code, mode="eval").body
    if not isinstance(tree, ast.Call) or tree.keywords:
        return None
    function = ast.unparse(tree.func).removeprefix("np.")

    def column(node: ast.expr) -> str:
        name = ast.unparse(node)
        return name if re.fullmatch(r"[^\W\d][\w.]*", name) else ""

    symbol = None
    match tree.args:
        case [ast.BinOp(base, ast.Pow() | ast.BitXor(), exponent)] if function == "I":
            if re.fullmatch(r"-?\d+(\.\d+)?", number := ast.unparse(exponent)):
                symbol = Symbol(column(base), "power", float(number))
        case [base, ast.Constant(int(degree))] if function == "poly" and 0 < degree <= MAX_DEGREE:
            symbol = Symbol(column(base), "poly", degree)
        case [base] if function in ("C", *FUNCTIONS):
            symbol = Symbol(column(base), function)
    return symbol if symbol and symbol.column else None
