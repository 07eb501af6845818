"""Formulas keep their value on the way from ROOT and to it."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stc_hep import InputError
from stc_hep.expressions import from_root, parse_expression, to_root

NAMES = ("a", "b")

# What RooFit's expr:: gives in ROOT 6.40, with @0 = 2 and @1 = 3.
SURPRISING = {
    "1/3": 0,
    "4/3": 1,
    "-1/3": 0,
    "-7/2": -3,
    "7/-2": -3,
    "1/3*@0": 0,
    "@0*(1/3)": 0,
    "@0^(1/3)": 1,
    "@0**(1/3)": 1,
    "pow(@0,1/3)": 1,
    "(1+2)/(2*2)": 0,
    "1/2/2.": 0,
    "3/2*2": 2,
    "(@0>1)/2": 0,
    "(@0>1)*3/2": 1,
    "(@0>1&&@1>1)/2": 0,
    "!0/2": 0,
    "true/2": 0,
    "(@0>1)-(@1>1)/2": 1,
    "(@0>1?1:2)/3": 0,
    "abs(-1)/2": 0,
    "TMath::Abs(-1)/2": 0,
    "max(1,2)/3": 0,
    "min(5,7)/3": 1,
    "sign(3,-1)/2": -1,
    "TMath::Sign(3,@0)/2": 1,
    "3000000000/7": 428571428,
    "010": 8,
    "010*@0": 16,
    "gamma(3)": 0.6931471805599453,
}
PLAIN = {
    "@0*1/3": 2 / 3,
    "2^3/3": 8 / 3,
    "3^2/2": 4.5,
    "pow(2,3)/3": 8 / 3,
    "1/2^2": 0.25,
    "2^-1": 0.5,
    "-2^2": -4,
    "2^3^2": 512,
    "1./3": 1 / 3,
    "1e0/3": 1 / 3,
    "010.0": 10,
    "00": 0,
    "fabs(-1)/2": 0.5,
    "fmax(1,2)/3": 2 / 3,
    "sq(3)/2": 4.5,
    "copysign(3,-1)/2": -1.5,
    "(@0>1?1:2.)/3": 1 / 3,
    "(@0>1?1:@1)/3": 1 / 3,
    "ceil(3)/2": 1.5,
    "fmod(7,4)/2": 1.5,
    "TMath::Nint(2.6)": 3,
    "int(2.6)": 2,
    "round(2.6)": 3,
    "TMath::Gamma(3)": 2,
    "@0--@1": 5,
    "TMath::InvPi()": 0.3183098861837907,
    "@0<@1<2": 1,
    "!@0^2": 0,
}


def value(text):
    with np.errstate(all="ignore"):
        return parse_expression(text, NAMES).evaluate([np.asarray(2.0), np.asarray(3.0)])


@pytest.mark.parametrize(("text", "wanted"), (SURPRISING | PLAIN).items())
def test_roots_value_with_a_message_if_it_surprises(text, wanted):
    real, surprises = from_root(text, NAMES)
    assert value(real) == pytest.approx(wanted, rel=1e-14)
    assert bool(surprises) == (text in SURPRISING)
    assert value(from_root(real, NAMES)[0]) == value(real)


def test_an_exact_ratio_is_left_alone():
    assert from_root("6/3*a", NAMES) == ("6/3*@0", {})


@pytest.mark.parametrize("text", ["1/0", "a*(1/(1/3))", "(a>1)/(2-2)"])
def test_division_of_whole_numbers_by_zero_is_refused(text):
    with pytest.raises(InputError, match="divides by zero"):
        from_root(text, NAMES)


@pytest.mark.parametrize(("text", "wanted"), [("100000*100000", 1e10), ("a++b", 5)])
def test_where_root_gives_nonsense_the_difference_is_named(text, wanted):
    real, surprises = from_root(text, NAMES)
    assert value(real) == wanted
    assert "Combine" in "".join(surprises.values())


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("a^(1/3)", "pow(@0,(1.0/3.0))"),
        ("TMath::Max(0, a)", "fmax(0.0,@0)"),
        ("Exp(+a) + +010", "exp(@0)+10.0"),
        ("a---b", "@0-(-(-@1))"),
        ("(a>1)/((a>0)+(b>0))", "(@0>1.0)*1.0/((@0>0.0)+(@1>0.0))"),
        ("gamma(b)*true", "tgamma(@1)*1.0"),
    ],
)
def test_written_for_root(text, written):
    assert to_root(text, NAMES) == written


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "1", "3", "010", "2.5", "true", "pi", "TMath::Pi()"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from([*"+-*///^>", "&&"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "+", "!", "abs", "int"]), inner)
        | st.builds("{}({},{})".format, st.sampled_from(["max", "Min", "sign"]), inner, inner)
        | st.builds("({}?{}:{})".format, inner, inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=200)
@given(FORMULAS)
def test_a_written_formula_means_the_same_to_root(text):
    written = to_root(text, NAMES)
    assert from_root(written, NAMES) == (written, {})
    assert not re.search(r"\^|--|\+\+", written)
    np.testing.assert_equal(value(written), value(text))
