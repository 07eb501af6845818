import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import stc_hep as stc
from tests.models import card, counting, everything, lognormal


@given(st.floats(-9, 9), st.sampled_from([0.3, 0.68, 0.95, 0.999999]))
def test_a_limit_of_any_size_is_found(exponent, cl):
    unit, scaled = (
        stc.upper_limit(lognormal(), cl),
        stc.upper_limit(lognormal(30 * 10**exponent), cl),
    )
    assert scaled.observed * 10**exponent == pytest.approx(unit.observed, rel=1e-4)
    assert np.array(scaled.expected) * 10**exponent == pytest.approx(unit.expected, rel=1e-4)
    assert list(scaled.expected) == sorted(scaled.expected)


@pytest.mark.parametrize("statistic", ["qtilde", "q", "t", "ttilde", "tevatron"])
@pytest.mark.parametrize("criterion", ["cls", "clsb"])
def test_the_criterion_at_the_limit_is_one_minus_cl(statistic, criterion):
    model = everything(3)
    limit = stc.upper_limit(model, 0.9, statistic=statistic, criterion=criterion)
    test = stc.hypotest(model, limit.observed, statistic=statistic)
    assert getattr(test, criterion) == pytest.approx(0.1, rel=1e-4)
    median = stc.hypotest(model, limit.expected[2], statistic=statistic)
    assert (median.expected if criterion == "cls" else median.expected_clsb)[2] == pytest.approx(
        0.1, rel=1e-4
    )


@pytest.mark.parametrize("statistic", ["qtilde", "q", "t", "ttilde", "tevatron"])
@pytest.mark.parametrize("n", [9_930, 10_060])
def test_formulas_agree_with_toys_for_large_counts(statistic, n):
    model = counting(150, 10_000, n).add_lognormal("x", 1.003, processes="b").build()
    formula = stc.hypotest(model, statistic=statistic)
    toys = stc.hypotest(model, statistic=statistic, method=stc.Toys(30_000, seed=1))
    assert formula.clsb == pytest.approx(toys.clsb, abs=3.5 * toys.clsb_error)
    assert formula.clb == pytest.approx(toys.clb, abs=3.5 * toys.clb_error)


def test_the_limit_of_one_bin_solves_the_textbook_equation():
    def q(mu, n):
        return 2 * (stats.poisson.logpmf(n, n) - stats.poisson.logpmf(n, 100 + 30 * mu))

    def cls(mu):
        return stats.norm.sf(q(mu, 110) ** 0.5) / stats.norm.cdf(
            q(mu, 100) ** 0.5 - q(mu, 110) ** 0.5
        )

    exact = optimize.brentq(lambda mu: cls(mu) - 0.05, 0.4, 3)
    assert stc.upper_limit(counting(30, 100, 110).build()).observed == pytest.approx(
        exact, rel=1e-6
    )


def test_tails_beyond_the_smallest_float_keep_their_logarithm():
    result = stc.significance(counting(1000, 100, 1100).build())
    assert result.z == pytest.approx(np.sqrt(2 * (1100 * np.log(11) - 1000)))
    assert result.log_p_value == pytest.approx(stats.norm.logsf(result.z))
    assert "10^-713" in str(result)


def test_blind_results_never_depend_on_the_data():
    models = [lognormal(n=50), lognormal(n=170), lognormal(n=None)]
    assert len({stc.upper_limit(model, blind=True).expected for model in models}) == 1
    assert len({stc.significance(model, blind=True).z for model in models}) == 1
    assert stc.upper_limit(models[2]).observed is None
    assert "Expected significance" in str(stc.significance(models[2]))
    assert stc.yields(models[0], blind=True).channels["main"].data is None


def test_a_signal_that_a_free_background_absorbs_has_no_limit():
    model = counting(5, 10, 12).add_factor("k", bounds=(-np.inf, np.inf), processes="b").build()
    with pytest.raises(stc.CalculationError):
        stc.upper_limit(model)


def test_events_without_background_have_no_finite_significance():
    builder = counting(1, 5, 6).add_signal("s", 2, channel="clean").add_data(1, channel="clean")
    with pytest.raises(stc.CalculationError, match="'clean', bin 0 has events but no background"):
        stc.significance(builder.build())
    with pytest.warns(stc.StcWarning, match="bin 1 has events.*floor"):
        stc.significance(counting([1, 2], [5, 0], [6, 1]).build())


def test_a_limit_without_any_background():
    model = stc.ModelBuilder().add_signal("s", 2).add_data(0).build()
    assert stc.upper_limit(model).observed == pytest.approx(
        stats.norm.isf(0.025) ** 2 / 4, rel=1e-5
    )


def test_clsb_after_a_deficit_says_why_it_is_zero():
    with pytest.warns(stc.StcWarning, match="excludes every signal"):
        assert stc.upper_limit(counting(30, 100, 70).build(), criterion="clsb").observed == 0


def test_results_say_when_the_formulas_are_doubtful():
    assert "too few" in stc.upper_limit(card("hard/few_events")).warnings[0]
    assert not stc.upper_limit(lognormal()).warnings
    with pytest.warns(stc.StcWarning, match="N \\+ 1"):
        stc.significance(card("hard/few_events"), blind=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: stc.upper_limit(m, 95), "cl must lie"),
        (lambda m: stc.upper_limit(m, statistic="q0"), "for exclusion"),
        (lambda m: stc.upper_limit(m, statistic="lep"), "Use toys"),
        (lambda m: stc.upper_limit(m, method="toys"), "method must be"),
        (lambda m: stc.hypotest(m, -1), "mu must be"),
        (lambda m: stc.fit(counting(1, 2)), "build"),
        (lambda m: stc.Toys(0), "number of toys"),
        (lambda m: stc.Toys(10, seed=-1), "seed"),
        (lambda m: m.nll({"nrom": 1}), "Nearest: 'norm'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(stc.InputError, match=message):
        call(lognormal())


@pytest.mark.parametrize("b", [1e7, 1e8, 1e10])
@pytest.mark.parametrize("parts", [1, 2])
def test_per_bin_gaussians_keep_their_precision_at_large_yields(b, parts):
    builder = stc.ModelBuilder().add_signal("s", 0.1 * b).add_data(1.3 * b)
    for name in "xy"[:parts]:
        builder.add_background(name, b / parts).add_normal(name, 0.1 * parts**0.5, processes=name)
    assert stc.significance(builder.build()).z == pytest.approx(3, rel=1e-4)
    assert stc.upper_limit(builder.build(), blind=True).expected[2] == pytest.approx(
        1.959964, rel=1e-4
    )


def test_a_signal_that_may_vanish_has_no_limit_beyond_its_plateau():
    model = counting(5, 10, 12).add_normal("efficiency", 0.4, processes="s").build()
    assert stc.hypotest(model, 1e6).statistic == pytest.approx(1 / 0.4**2, rel=1e-4)
    with pytest.warns(stc.StcWarning, match="no value of mu is excluded"):
        assert stc.upper_limit(model).expected[3:] == (None, None)
    assert stc.upper_limit(model, method=stc.Toys(1000, seed=1)).expected[4] is None


def test_an_unbounded_factor_cannot_make_an_empty_control_region_negative():
    def limit(bounds):
        builder = counting(2, 1, 2).add_background("b", 3, channel="cr").add_data(0, channel="cr")
        return stc.upper_limit(
            builder.add_factor("k", bounds=bounds, processes="b").build()
        ).observed

    assert limit((-np.inf, np.inf)) == pytest.approx(limit((0, 100)), rel=1e-6)


def test_the_limit_at_half_confidence_is_the_best_fit_of_a_large_excess():
    assert stc.upper_limit(counting(1, 100, 300).build(), 0.5).observed == pytest.approx(200)


def test_a_start_value_off_its_constraint_warns_when_blind():
    with pytest.warns(stc.StcWarning, match="norm are off"):
        stc.upper_limit(lognormal().set({"norm": 2}), blind=True)


def test_a_signal_that_its_own_mc_error_absorbs_has_no_limit():
    signal, background = stc.Template([12.6, 1.3], [95, 1.6]), stc.Template([4.4, 10], [2.8, 36])
    model = counting(signal, background, [0, 0]).add_mc_stats().build()
    plateau = stc.hypotest(model, 1e5).asimov_statistic
    assert stc.hypotest(model, 3e7).asimov_statistic == pytest.approx(plateau, abs=1e-3)
    with pytest.raises(stc.CalculationError):
        stc.upper_limit(model)


def test_a_limit_that_rests_on_the_signals_floors_says_so():
    model = counting(stc.Template([1e-8, 0], [0, 0]), [100, 0.1], [100, 0]).add_mc_stats().build()
    with pytest.warns(stc.StcWarning, match="floors of the signal"):
        stc.upper_limit(model)
