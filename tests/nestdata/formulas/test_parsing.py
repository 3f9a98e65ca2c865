import re

import formulaic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nestcore.errors import InputError
from nestdata.formulas.expressions import Operation
from nestdata.formulas.parsing import parse_formula

SUMS = st.recursive(
    st.sampled_from(["a", "b", "c", "log(x)", "bs(z, df=4)", "`d e`"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from([" + ", " - ", ":", "*"]), inner).map("".join)
        | inner.map("({})".format)
    ),
    max_leaves=8,
)


@given(st.sampled_from(["", "0 + ", "1 + ", "-1 + "]), SUMS, st.sampled_from(["", " - 1", " + 0", " + 1"]))
def test_the_terms_are_those_of_formulaic(start, middle, end):
    formula = parse_formula(text := f"y ~ {start}{middle}{end}")
    ours = {frozenset(factor.name for factor in term) for term in formula.terms}
    theirs = {frozenset(factor.expr for factor in term.factors) for term in formulaic.Formula(text).rhs}
    assert ours | ({frozenset("1")} if formula.has_intercept else set()) == theirs


def test_arithmetic_binds_as_in_python():
    ((factor,),) = parse_formula("I(-x^2/ 3-z)").terms
    negative = Operation("-", (0.0, Operation("**", ("x", 2.0))))
    assert factor.argument == Operation("-", (Operation("/", (negative, 3.0)), "z"))
    assert factor.name == "I(-x ^ 2 / 3 - z)"


def test_names_may_hold_anything():
    formula = parse_formula(
        r"""Q("a ~ b") ~ log(`it's (x)`) + Sepal.Length + Q('q"') + `t\`ick` + größe + 2nd"""
    )
    assert formula.label == "a ~ b"
    assert formula.columns == {"it's (x)", "Sepal.Length", 'q"', "t`ick", "größe", "2nd"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ __import__('os').getcwd()", "character 5 .* no function '__import__'"),
        ("y ~ I(x.sum())", "character 7 .* no function 'x.sum'"),
        ("y ~ I(x if z else 0)", "character 9 .* not 'if'"),
        ("y ~ I([v for v in x])", "character 7 .* expected a column"),
        ("y ~ {x + 1}", "character 5"),
        ("y ~ bs(x, df=len(z))", "character 14 .* expected a number"),
        ("y ~ sqr(x)", "did you mean sqrt"),
        ("y ~ x^2", r"character 6 .* inside I\(\)"),
        ("y ~ a | b", "character 7"),
        ("y ~ 2*x", "a number is no term"),
        ("y ~ my column", "backticks"),
        ("y ~ `x", "never closed"),
        ("y ~ (a + b", r"its end: expected '\)'"),
        ("y ~", "its end: expected a column"),
        ("y ~ a ~ b", "character 7"),
        ("log(y) ~ x", "label, before the ~, must be one column"),
        ("y ~ a:offset(x)", "can only be added"),
        ("y ~ I(1)", "uses no column"),
        ("y ~ log(bs(x, df=4))", "inside another function"),
        ("y ~ C(a, Treatment('b'))", "--reference"),
        ("y ~ bs(x)", "either df or knots"),
        ("y ~ bs(x, df=2)", "df must be a whole number from 3"),
        ("y ~ bs(x, df=1e9)", "df must be a whole number"),
        ("y ~ bs(x, knots=[3, 1])", "rising"),
        ("y ~ ns(x, df=4, df=5)", "each once"),
        ("y ~ poly(x, 2.5)", "whole number"),
        ("y ~ cut(x, [1, 2])", "at least 3 edges"),
        ("y ~ " + "(" * 5000 + "x", "nested more than"),
        ("y ~ I(" + "x + " * 5000 + "x)", "operands"),
        ("y ~ " + "*".join(f"x{k}" for k in range(40)), "more than 8 factors"),
        ("y ~ " + ":".join(["(" + "+".join(f"x{k}" for k in range(400)) + ")"] * 3), "160,000 terms"),
    ],
    ids=lambda value: value[:30],
)
def test_anything_else_is_refused_with_its_place(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text)


@given(
    st.lists(
        st.sampled_from(re.split(" ", "y ~ x . 0 1 + - * : ( ) [ ] , = I( bs( C( Q( df 'a' `")), max_size=9
    )
)
def test_any_text_is_a_formula_or_gets_a_message(parts):
    try:
        assert parse_formula("".join(parts)).text
    except InputError as error:
        assert str(error).startswith("--formula, at")  # noqa: PT017
