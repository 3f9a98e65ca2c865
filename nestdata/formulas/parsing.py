"""Reads the text of a formula, by recursive descent.

formula      [column] "~" sum
sum          product, joined by + and -; at the top level also 0, 1 and offset(arithmetic)
product      interaction, joined by *
interaction  "(" sum ")", "." or a factor, joined by :
factor       a column, or function(arithmetic, settings)
"""

import difflib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from nestcore.errors import InputError
from nestcore.wording import listed, quoted
from nestdata import limits
from nestdata.formulas.expressions import FUNCTIONS, Expression, Operation, columns_in
from nestdata.formulas.functions import SETTINGS, make_factor
from nestdata.formulas.terms import Factor, Formula, Term
from nestdata.formulas.tokens import Token, Tokens

_ARITHMETIC = ["I", *FUNCTIONS]
_KNOWN = [*_ARITHMETIC, *SETTINGS, "Q", "offset"]
_PREFIXED = {f"np.{name}": name for name in FUNCTIONS} | {"pd.cut": "cut", "pd.qcut": "qcut"}
_WORDS = {"true": True, "false": False, "inf": math.inf, "np.inf": math.inf}
_MOST_DEPTH, _MOST_OPERANDS = 30, 100


def parse_formula(text: str, find: Callable[[str], str] = str, rest: Sequence[str] = ()) -> Formula:
    """`find` gives a term's column as the data spells it, or raises InputError. `rest` are the columns that
    "." stands for. Without the two, the formula is read apart from any data."""
    return _Parser(text, find, rest).formula()


def without_intercept(text: str) -> str:
    return f"{text} - 1" if parse_formula(text).has_intercept else text


def _distinct(terms: Iterable[Term]) -> dict[frozenset[Factor], Term]:
    """a:b and b:a are one term, spelt as it was first."""
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


class _Parser:
    def __init__(self, text: str, find: Callable[[str], str], rest: Sequence[str]) -> None:
        self._text, self._tokens, self._find, self._rest = text, Tokens(text), find, rest
        self._has_intercept = True
        self._offsets: list[Factor] = []
        self._depth = self._operands = 0

    def formula(self) -> Formula:
        tokens, label = self._tokens, None
        if tokens.has("~") and not tokens.accept("~"):
            first = tokens.peek()
            is_call = tokens.peek(1).text == "(" and first.text != "Q"
            label = None if is_call else self._name().unquoted
            if not tokens.accept("~"):
                raise tokens.error(first, "the label, before the ~, must be one column")
        terms = self._sum()
        if tokens.peek().kind != "end":
            raise self._not_an_operator()
        return Formula(self._text, label, self._has_intercept, terms, self._offsets)

    def _sum(self) -> list[Term]:
        tokens, terms = self._tokens, _distinct([])
        sign = tokens.accept("+", "-") or "+"
        while sign:
            first = tokens.peek()
            if not self._depth and first.text in ("0", "1"):
                self._has_intercept = (tokens.take().text == "1") == (sign == "+")
            elif not self._depth and sign == "+" and self._function() == "offset":
                self._offsets.append(self._offset())
            else:
                for key, term in _distinct(self._product()).items():
                    terms.setdefault(key, term) if sign == "+" else terms.pop(key, None)
                self._check_count(len(terms), first)
            sign = tokens.accept("+", "-") or ""
            if sign == "+" and tokens.accept("-"):
                sign = "-"
        return list(terms.values())

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while self._tokens.accept("*"):
            first, others = self._tokens.peek(), self._interaction()
            terms = list(_distinct([*terms, *others, *self._crossed(terms, others, first)]).values())
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._operand()
        while self._tokens.accept(":"):
            first = self._tokens.peek()
            terms = self._crossed(terms, self._operand(), first)
        return terms

    def _crossed(self, terms: list[Term], others: list[Term], token: Token) -> list[Term]:
        self._check_count(len(terms) * len(others), token)
        crossed = _distinct(tuple(dict.fromkeys(term + other)) for term in terms for other in others)
        if any(len(term) > limits.MAX_TERM_FACTORS for term in crossed):
            raise self._tokens.error(
                token, f"this makes a term of more than {limits.MAX_TERM_FACTORS} factors, which is the limit"
            )
        return list(crossed.values())

    def _check_count(self, terms: int, token: Token) -> None:
        if terms > limits.MAX_TERMS:
            raise self._tokens.error(
                token, f"this makes {terms:,} terms, and the limit is {limits.MAX_TERMS:,}; use fewer"
            )

    def _operand(self) -> list[Term]:
        tokens = self._tokens
        if tokens.accept("."):
            return [(Factor(name, name),) for name in self._rest]
        if tokens.accept("("):
            with self._nested():
                terms = self._sum()
            if not tokens.accept(")"):
                raise self._not_an_operator() if tokens.peek().text else tokens.unexpected("')'")
            return terms
        if tokens.peek().kind == "number":
            raise tokens.error(tokens.peek(), "a number is no term; put arithmetic inside I()")
        return [(self._factor(),)]

    def _factor(self) -> Factor:
        tokens, first, function = self._tokens, self._tokens.peek(), self._function()
        self._operands = 0
        if function in (None, "Q"):
            return Factor(name := self._column(), name)
        if function == "offset":
            raise tokens.error(first, "offset() can only be added, outside brackets and interactions")
        if function in _ARITHMETIC:
            argument = self._of_columns(self._atom(), first)
            return Factor(tokens.text_from(first), argument, "I")
        tokens.position += 2
        argument = self._of_columns(self._arithmetic(), first)
        settings = self._settings(str(function))
        try:
            return make_factor(tokens.text_from(first), str(function), argument, settings)
        except InputError as error:
            raise tokens.error(first, str(error)) from None

    def _offset(self) -> Factor:
        first, self._operands = self._tokens.take(), 0
        argument = self._of_columns(self._atom(), first)
        return Factor(self._tokens.text_from(first), argument, "I")

    def _of_columns(self, argument: Expression, token: Token) -> Expression:
        if not columns_in(argument):
            raise self._tokens.error(token, "this uses no column")
        return argument

    def _settings(self, function: str) -> dict[str, Any]:
        tokens, names, settings = self._tokens, SETTINGS[function], dict[str, Any]()
        while tokens.accept(","):
            first, name = tokens.peek(), next(iter(names[len(settings) :]), None)
            if tokens.peek(1).text == "=":
                name = first.text
                tokens.position += 2
            if name not in names or name in settings:
                takes = f"{', '.join(names)}, each once" if names else "only a column; see also --reference"
                raise tokens.error(first, f"{function}() takes {takes}")
            settings[name] = self._list() if tokens.peek().text in ("[", "(", "c") else self._constant()
        tokens.expect(")")
        return settings

    def _list(self) -> list[Any]:
        tokens = self._tokens
        tokens.accept("c")  # as R writes a list
        closing, values = "]" if tokens.take().text == "[" else ")", []
        while not tokens.accept(closing):
            values.append(self._constant())
            if tokens.peek().text != closing:
                tokens.expect(",")
        return values

    def _constant(self) -> Any:
        tokens = self._tokens
        sign, token = tokens.accept("-"), tokens.peek()
        value = float(token.text) if token.kind == "number" else _WORDS.get(token.text.lower())
        if value is None and (sign or token.kind != "quoted"):
            raise tokens.unexpected("a number")
        tokens.take()
        return token.unquoted if value is None else -value if sign else value

    def _arithmetic(self, operators: Sequence[tuple[str, str]] = (("+", "-"), ("*", "/"))) -> Expression:
        """`operators` are in the order in which they bind ever more tightly."""
        if not operators:
            return self._power()
        value = self._arithmetic(operators[1:])
        while operator := self._tokens.accept(*operators[0]):
            value = Operation(operator, (value, self._arithmetic(operators[1:])))
        return value

    def _power(self) -> Expression:
        with self._nested():
            if sign := self._tokens.accept("+", "-"):
                value = self._power()
                if sign == "+":
                    return value
                return -value if isinstance(value, float) else Operation("-", (0.0, value))
            base = self._atom()
            return Operation("**", (base, self._power())) if self._tokens.accept("**", "^") else base

    def _atom(self) -> Expression:
        tokens, first, function = self._tokens, self._tokens.peek(), self._function()
        self._operands += 1
        if self._operands > _MOST_OPERANDS:
            raise tokens.error(first, f"a factor may have {_MOST_OPERANDS} operands; split it up")
        if first.kind == "number":
            if math.isinf(value := float(tokens.take().text)):
                raise tokens.error(first, "this number is too large")
            return value
        if first.text != "(" and function in (None, "Q"):
            return self._column()
        if function and function not in _ARITHMETIC:
            raise tokens.error(first, f"{function}() cannot be used inside another function")
        tokens.position += 2 if function else 1
        inner = self._arithmetic()
        if not tokens.accept(")"):
            raise tokens.unexpected("one of + - * / ** or ')'")
        return Operation(function, (inner,)) if function in FUNCTIONS else inner

    def _function(self) -> str | None:
        """The one that is called next, if any."""
        token = self._tokens.peek()
        if token.kind != "name" or self._tokens.peek(1).text != "(":
            return None
        if (name := _PREFIXED.get(token.text, token.text)) not in _KNOWN:
            close = difflib.get_close_matches(name, _KNOWN, 1, 0.75)
            advice = f"did you mean {close[0]}?" if close else f"a formula has only {listed(_KNOWN, 20)}"
            raise self._tokens.error(token, f"there is no function {quoted(name)}; {advice}")
        return name

    def _name(self) -> Token:
        tokens = self._tokens
        if is_wrapped := self._function() == "Q":
            tokens.position += 2
        if (token := tokens.peek()).kind not in ("name", "quoted"):
            raise tokens.unexpected("a column")
        tokens.take()
        if is_wrapped:
            tokens.expect(")")
        return token

    def _column(self) -> str:
        token = self._name()
        try:
            return self._find(token.unquoted)
        except InputError as error:
            raise self._tokens.error(token, str(error)) from None

    def _not_an_operator(self) -> InputError:
        token = self._tokens.peek()
        error = self._tokens.unexpected("one of + - : *")
        if token.text in ("**", "^", "/"):
            return InputError(f"{error}; put arithmetic inside I()")
        return (
            InputError(f"{error}; put a name with spaces in `backticks`") if token.kind == "name" else error
        )

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > _MOST_DEPTH:
            raise self._tokens.error(self._tokens.peek(), f"this is nested more than {_MOST_DEPTH} deep")
        yield
        self._depth -= 1
