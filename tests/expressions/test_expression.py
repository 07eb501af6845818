import math
import pickle
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stc_hep import InputError
from stc_hep.expressions import Traced, gradients, parse_expression, plain
from stc_hep.expressions._expression import MAX_LENGTH, MAX_NESTING
from stc_hep.expressions._operations import OPERATIONS


def evaluate(text, a=2.0, b=3.0):
    with np.errstate(all="ignore"):
        inputs = [Traced(np.array(x, dtype=float, ndmin=2)) for x in np.broadcast_arrays(a, b)]
        result, zero = parse_expression(text, ("a", "b")).evaluate(inputs), 0 * inputs[0].value
        found = gradients([(result, zero + 1)])
        slopes = [(zero + found.get(x, 0.0)).squeeze() for x in inputs]
        return (zero + plain(result)).squeeze(), slopes


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("@0 + x[1]*a", 8),
        ("a-b-1", -2),
        ("a/b/2", 1 / 3),
        ("-a^2", -4),
        ("a**-1*b", 1.5),
        ("a^b^2", 512),
        ("+1.5e1 - -.5", 15.5),
        ("4/2*a + 1./2", 4.5),
        ("8^(1/3) + 010", 12),
        ("TMath::Power(a, b) + TMath::Pi() - pi", 8),
        ("std::sqrt(TMath::Max(a,b)*b)", 3),
        ("TMath::Sign(a, -b) * TMath::Erf(0.5)", -2 * math.erf(0.5)),
        ("a<b && !(a==b) || b<0", 1),
        ("1 + a > b ? 5 : b > a ? 6 : 7", 6),
        ("(a>1)+(b>1)", 2),
    ],
)
def test_value(text, value):
    assert evaluate(text)[0] == pytest.approx(value)


@pytest.mark.parametrize("name", [name for name in OPERATIONS if name.isalnum()])
def test_function_and_its_derivatives(name):
    a = 1.4 if name == "acosh" else 0.4
    text = f"{name}({['a', 'a,b', 'a,b,a+b'][OPERATIONS[name].arity - 1]})"
    value, slopes = evaluate(text, a, 0.3)
    if hasattr(math, name):
        assert value == pytest.approx(getattr(math, name)(*(a, 0.3)[: OPERATIONS[name].arity]))
    for slope, (da, db) in zip(slopes, [(1e-6, 0), (0, 1e-6)], strict=True):
        rise = evaluate(text, a + da, 0.3 + db)[0] - evaluate(text, a - da, 0.3 - db)[0]
        assert slope == pytest.approx(rise / 2e-6, abs=1e-7)


def test_branch_not_taken_does_not_spoil_the_derivative():
    value, (slope, unused) = evaluate("a>0 ? sqrt(a) : a*a", np.array([-1.0, 4.0]))
    assert (value.tolist(), slope.tolist(), unused.any()) == ([1, 2], [-2, 0.25], False)


_TREES = st.recursive(
    st.sampled_from(["a", "b", "1.5", "0.25"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "tanh"]), inner)
    ),
    max_leaves=8,
)


@given(_TREES)
def test_portable_text_and_pickle_keep_the_value(text):
    expression = pickle.loads(pickle.dumps(parse_expression(text, ("a", "b"))))
    np.testing.assert_equal(evaluate(expression.portable), evaluate(text))


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*"()+-*/^?:,!<a0 ", "@1", "@7", "pi(", "max(", "1e9"])
        | st.text(max_size=2)
    )
)
def test_any_text_gives_a_value_or_our_error(pieces):
    with suppress(InputError):
        assert evaluate("".join(pieces), np.ones(3))[0].shape == (3,)


def test_deep_and_long_formulas_need_no_recursion():
    assert evaluate("(" * MAX_NESTING + "a" + ")" * MAX_NESTING)[0] == 2
    assert evaluate("+".join(["a"] * 5000)) == (10_000, [5000, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends where"),
        ("a b", "operator is expected"),
        ("(a", "never closed"),
        ("a)", "no matching"),
        ("a?1", "never closed"),
        ("1,5*a", "no matching"),
        ("@2", "has 2 arguments"),
        ("c", "not among its arguments"),
        ("sqr(a)", "Nearest: 'sqrt'"),
        ("pow(a)", "takes 2 arguments"),
        ("__import__('os')", "unknown"),
        pytest.param("(" * (MAX_NESTING + 1), "nested", id="deep"),
        pytest.param("a" * (MAX_LENGTH + 1), "characters", id="long"),
    ],
)
def test_errors(text, message):
    with pytest.raises(InputError, match=message):
        evaluate(text)
