"""The plots of real results show the numbers that the results hold."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import stc_hep as stc
from stc_hep.plot.frame import with_error


def counting(s=30, n=125):
    builder = stc.ModelBuilder().add_signal("sig", s).add_background("bkg", 100)
    builder.add_lognormal("norm", 1.05, processes="bkg")
    return (builder if n is None else builder.add_data(n)).build()


def drawn(figure):
    figure.draw_without_rendering()
    plt.close(figure)
    return figure.axes[0]


def legend_text(ax):
    legend = ax.get_legend()
    return "\n".join(text.get_text() for text in (legend.get_title(), *legend.get_texts()))


def shaded(ax):
    return [patch.get_data().values.sum() for patch in ax.patches if patch.get_fill()]


@pytest.mark.parametrize(
    ("n", "options"), [(125, {"kind": "hybrid"}), (90, {}), (160, {"importance": True}), (200, {})]
)
def test_shaded_tail_is_the_p_value(n, options):
    result = stc.significance(counting(n=n), method=stc.Toys(4000, seed=1, **options))
    ax = drawn(stc.plot.distribution(result))
    assert shaded(ax) == pytest.approx([0 if result.is_bound else result.p_value], rel=0.02)
    assert ("p <" in legend_text(ax)) == result.is_bound


@pytest.mark.parametrize("statistic", ["qtilde", "q", "ttilde", "tevatron", "lep"])
def test_shaded_tails_are_clsb_and_clb(statistic):
    toys = stc.Toys(2000, seed=1, kind="hybrid")
    result = stc.hypotest(counting(), 1.5, statistic=statistic, method=toys)
    assert shaded(drawn(stc.plot.distribution(result))) == pytest.approx([result.clsb, result.clb])


@pytest.mark.parametrize("statistic", ["qtilde", "tevatron"])
def test_asymptotic_distributions(statistic):
    result = stc.hypotest(counting(), 1.5, statistic=statistic)
    ax = drawn(stc.plot.distribution(result, log=False))
    assert shaded(ax) == pytest.approx([result.clsb, result.clb], abs=2e-3)
    assert [line.get_ydata().sum() for line in ax.lines[:2]] == pytest.approx([1, 1], abs=2e-3)


def test_goodness_of_fit():
    result = stc.goodness_of_fit(counting(), mu=0, method=stc.Toys(1000, seed=1))
    assert shaded(drawn(stc.plot.distribution(result))) == pytest.approx([result.p_value])


@pytest.mark.parametrize(
    "calculate",
    [
        lambda: stc.upper_limit(counting()),
        lambda: stc.upper_limit(counting(1e9, None), quantiles=[0.5]),
        lambda: stc.upper_limit(counting(), method=stc.Toys(1000, seed=1), criterion="clsb"),
        lambda: stc.formula_limit(30, 100),
    ],
)
def test_limit_scan_marks_the_limits(calculate):
    result = calculate()
    ax = drawn(stc.plot.limit_scan(result))
    marks = [line.get_xdata()[0] for line in ax.lines if list(line.get_ydata())[-1:] == [1 - 0.95]]
    for limit in filter(None, (result.observed, result.expected[len(result.expected) // 2])):
        assert limit in marks
        assert ax.get_xlim()[0] < limit < ax.get_xlim()[1]


@pytest.mark.parametrize(("masses", "n"), [((100, 200, 300), 125), ((125,), None), ((1, 900), 900)])
def test_mass_scans(masses, n):
    result = stc.mass_scan({mass: counting(3000 / mass, n) for mass in masses})
    ax = drawn(stc.plot.brazil(result))
    assert set(ax.lines[0].get_ydata()) == {limit.expected[2] for limit in result.limits}
    assert ("Observed" in legend_text(ax)) == (n is not None)
    points = drawn(stc.plot.p_values(result)).lines[0].get_ydata()
    exact = stats.norm.sf([test.z for test in result.significances])
    assert list(points) == pytest.approx(np.maximum(exact, 1e-250), rel=1e-6, abs=0)


def test_scans_and_intervals():
    result = stc.likelihood_scan(counting())
    low, high = stc.fit(counting()).mu_interval
    assert f"[{low:.2f}, {high:.2f}]" in legend_text(drawn(stc.plot.likelihood_scan(result)))
    plane = stc.likelihood_scan(counting(), {"mu": np.linspace(0, 2, 7), "norm": [-3, -1, 0, 1, 3]})
    ax = drawn(stc.plot.likelihood_scan(plane))
    assert np.asarray(ax.collections[0].get_array()) == pytest.approx(2 * plane.delta_nll.T)
    interval = stc.feldman_cousins(counting(), method=stc.Toys(300, seed=1))
    assert f"{interval.interval[1]:.3g}]" in legend_text(drawn(stc.plot.interval(interval)))


def test_diagnostics():
    model = counting().freeze({"mu": 0.5}).release("mu")
    result = stc.impacts(model)
    figure = stc.plot.impacts(result)
    drawn(figure)
    low, best, high = result.impacts[0].poi
    assert [bar.get_width() for bar in figure.axes[1].patches] == [high - best, low - best]
    fit = stc.fit(model)
    assert drawn(stc.plot.pulls(fit)).lines[0].get_xdata()[0] == fit.parameters["norm"].pull
    assert drawn(stc.plot.correlation(fit)).texts[1].get_text() == f"{fit.correlation[0, 1]:.2f}"
    split = stc.uncertainty_breakdown(model)
    assert drawn(stc.plot.breakdown(split)).patches[0].get_width() == pytest.approx(
        sum(split.total)
    )
    assert "Post-fit" in legend_text(drawn(stc.plot.stack(stc.yields(model, postfit=True))))


def drawn_median(mu, values, errors):
    result = stc.upper_limit(counting(), quantiles=[0.5])
    scan = replace(
        result.scan, mu=mu, observed=None, expected=values[None], expected_error=errors[None]
    )
    return drawn(stc.plot.limit_scan(replace(result, scan=scan))).lines[0].get_data()


def test_the_band_from_toys_is_smoothed_within_its_errors():
    mu = np.sort(np.append(np.linspace(0.5, 2.5, 9), np.linspace(1.9, 1.99, 10)))
    exact = 2 * stats.norm.sf(mu)
    errors = np.sqrt(exact / 5000)
    noisy = np.random.default_rng(1).normal(exact, errors)
    assert (np.diff(noisy) > 0).any()
    x, y = drawn_median(mu, noisy, errors)
    assert (np.diff(y) < 0).all()
    assert y == pytest.approx(2 * stats.norm.sf(x), rel=0.05)


def test_smoothing_keeps_a_real_step():
    mu = np.linspace(1, 2, 21)
    values = np.where(mu < 1.52, 0.3, 0.03) / mu
    x, y = drawn_median(mu, values, 0.01 * values)
    assert np.interp(mu, x, y) == pytest.approx(values, rel=0.05)


def test_empty_tails_leave_no_cliffs():
    result = stc.upper_limit(counting())
    mu = np.array([1.0, 2.0, 2.01, 2.02, 3.0])
    exact = 2 * stats.norm.sf(mu)
    holes = exact * [1, 1, 0, 1, 0]
    errors = np.full(5, 0.03)
    scan = replace(
        result.scan,
        mu=mu,
        observed=holes,
        observed_error=errors,
        expected=holes[None],
        expected_error=errors[None],
    )
    limits = {"observed": 1.0, "expected": (3.0,), "quantiles": (0.5,)}
    ax = drawn(stc.plot.limit_scan(replace(result, scan=scan, **limits)))
    assert ax.lines[0].get_ydata() == pytest.approx(2 * stats.norm.sf(ax.lines[0].get_xdata()))
    assert list(ax.lines[1].get_xdata()) == [1.0, 2.0, 2.02]
    assert "Upper bound" in legend_text(ax)
    assert ax.get_xlim()[0] < 0.95 < 3.05 < ax.get_xlim()[1]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.7512, 0.0067, "1.7512 ± 0.0067"),
        (2.07, 0.02, "2.070 ± 0.020"),
        (1.0, 0.0996, "1.00 ± 0.10"),
        (12345.0, 678.0, "12340 ± 680"),
        (2.87e-7, 1.4e-8, "(2.87 ± 0.14)e-07"),
        (0.12345, None, "0.123"),
    ],
)
def test_values_are_rounded_like_their_errors(value, error, text):
    assert with_error(value, error) == text


def texts(ax):
    return "\n".join(text.get_text() for text in (*ax.texts, ax.xaxis.label))


def test_parameters_at_their_bounds():
    deficit = counting(n=80)
    panel = drawn(stc.plot.impacts(stc.impacts(deficit))).figure.axes[1]
    assert "rests on its bound" in texts(panel)
    assert panel.get_xlim()[1] > 1e-4
    assert "undetermined: mu" in texts(drawn(stc.plot.correlation(stc.fit(deficit))))
    pinned = stc.fit(deficit.bound({"norm": (-0.1, 1)}))
    assert "No correlations" in texts(drawn(stc.plot.correlation(pinned)))
    assert "at bound" in texts(drawn(stc.plot.pulls(pinned)))


def test_display_names():
    model, top = counting(), r"$t\bar{t}$"
    names = {"bkg": top, "norm": top, "Total": top, "sig": r"$\nonsense$"}
    shown = legend_text(drawn(stc.plot.stack(stc.yields(model), names=names)))
    assert f"\n{top}\n" in shown
    assert r"\$\nonsense\$" in shown
    for plot, result in (
        (stc.plot.pulls, stc.fit(model)),
        (stc.plot.correlation, stc.fit(model)),
        (stc.plot.impacts, stc.impacts(model)),
        (stc.plot.breakdown, stc.uncertainty_breakdown(model)),
    ):
        assert top in [
            tick.get_text() for tick in drawn(plot(result, names=names)).get_yticklabels()
        ]
    with pytest.raises(stc.InputError, match="names must be a dict"):
        stc.plot.pulls(stc.fit(model), names=["a"])
