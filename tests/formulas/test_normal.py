"""The distributions at single points, against SciPy."""

import math

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special

from stc_hep import formulas


def close(expected):
    return pytest.approx(expected, rel=1e-11, abs=1e-300, nan_ok=True)


@given(st.floats(-200, 36))
@example(math.inf)
@example(-math.inf)
@example(math.nan)
def test_the_normal_distribution_and_its_logarithm(z):
    assert formulas.log_normal_cdf(z) == close(special.log_ndtr(z))
    assert formulas.log_normal_cdf([z, 1.0]) == close(special.log_ndtr([z, 1.0]))
    assert formulas.normal_cdf(z) == close(special.ndtr(z))


@given(st.floats(1e-300, 1))
@example(0.0)
@example(1.5)
@example(math.nan)
def test_quantiles(p):
    assert formulas.normal_quantile(p) == close(special.ndtri(p))


@given(st.floats(-1e4, -1e-200))
@example(0.0)
@example(-math.inf)
@example(-1e-20)
def test_quantiles_from_logarithms(log_p):
    expected = pytest.approx(special.ndtri_exp(log_p), rel=1e-11, abs=1e-14)
    assert formulas.normal_quantile_of_log(log_p) == expected


@given(st.integers(1, 4), st.floats(0, 1000))
def test_the_tail_of_a_chi_square(freedom, value):
    assert formulas.chi_square_tail(freedom, value) == close(special.chdtrc(freedom, value))
