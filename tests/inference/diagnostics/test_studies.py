"""The F-test, the bias study, curves, envelopes and scans of a mass parameter."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import stc_hep as stc
from stc_hep import shapes
from stc_hep.fitting import BatchFits
from stc_hep.inference.analysis import Truth
from stc_hep.inference.diagnostics._bias import _is_negative, _measure
from stc_hep.inference.diagnostics._refits import Refit
from stc_hep.model import likelihood_of, with_dataset
from tests.bumps import RANGE, add_channel, backgrounds, bump_hunt, masses


def chebychev(order, **options):
    terms = [stc.Parameter(f"c{i}", 0, -2, 2) for i in range(order)]
    return add_channel(stc.ModelBuilder(), shapes.chebychev(terms), **options).build()


def lowest_nll(order, unbinned):
    """Twice the NLL of a polynomial's best fit, which for bins is the deviance."""
    x, edges = (masses() - 130) / 30, np.linspace(-1, 1, 31)
    counts = np.histogram(x, edges)[0]

    def twice_nll(terms):
        density = np.polynomial.Chebyshev([1, *terms])
        shares = np.diff(density.integ()(edges))
        if min(shares.min(), density(x).min()) <= 0:
            return 1e9
        if unbinned:
            return -2 * np.log(density(x) / shares.sum()).sum()
        return 2 * special.kl_div(counts, len(x) * shares / shares.sum()).sum()

    options = {"xatol": 1e-6, "fatol": 1e-8}
    return optimize.minimize(twice_nll, [-0.1] * order, method="Nelder-Mead", options=options).fun


@pytest.mark.parametrize("unbinned", [False, True])
def test_the_f_test_agrees_with_scipy(unbinned):
    result = stc.f_test({n: chebychev(n, unbinned=unbinned) for n in (1, 2, 3)})
    falls = -np.diff([lowest_nll(n, unbinned) for n in (1, 2, 3)])
    deviances = [lowest_nll(n, False) for n in (1, 2, 3)]
    assert (result.parameters, result.bins, result.chosen) == ((2, 3, 4), 30, "2")
    assert result.deviances == pytest.approx(deviances, abs=1e-3)
    for i, step in enumerate(result.steps):
        fisher = (deviances[i] / deviances[i + 1] - 1) * (27 - i)
        assert step.statistic == pytest.approx(falls[i], abs=1e-3)
        assert step.p_value == pytest.approx(stats.chi2(1).sf(falls[i]), rel=1e-2)
        assert step.fisher_p_value == pytest.approx(stats.f(1, 27 - i).sf(fisher), rel=1e-2)


def test_the_toys_of_an_f_test_follow_wilks():
    (step,) = stc.f_test([chebychev(2), chebychev(4)], toys=600, seed=1).steps
    assert stats.kstest(step.toys, stats.chi2(2).cdf).pvalue > 0.01
    assert step.toy_p_value == pytest.approx(step.p_value, abs=4 * step.toy_p_value_error)


@pytest.mark.parametrize(
    ("models", "words"),
    [
        (lambda: [chebychev(1)], "two or more"),
        (lambda: [chebychev(1), chebychev(2, seed=2)], "different data"),
        (lambda: [chebychev(n, unbinned=True, seed=n) for n in (1, 2)], "different data"),
        (lambda: [chebychev(1), chebychev(2, unbinned=True)], "both unbinned"),
        (lambda: [chebychev(2), chebychev(1)], "has 3 and 'model 1' has 2"),
        (lambda: [chebychev(1), chebychev(2).with_data(None)], "has none"),
        (lambda: [chebychev(0), bump_hunt("choice")], "Freeze 'choice'"),
    ],
)
def test_the_f_test_refuses(models, words):
    with pytest.raises(stc.InputError, match=words):
        stc.f_test(models())


def test_a_higher_order_that_fits_worse_is_pointed_out():
    straight = bump_hunt("bernstein 2").bound({"b2": (2, 10)})
    with pytest.warns(stc.StcWarning, match="not nested"):
        stc.f_test([bump_hunt(), straight])


@pytest.mark.parametrize(
    ("background", "unbinned"), [("exponential", False), ("exponential", True), ("choice", False)]
)
def test_the_toys_of_a_bias_study_agree_with_single_fits(background, unbinned):
    truth = Truth.prefit(bump_hunt("power law", unbinned=unbinned), 0.5)
    fitted = bump_hunt(background, unbinned=unbinned).bound({"mu": (-20, 20)})
    data = likelihood_of(truth.model).draw(truth.theta, 3, np.random.default_rng(1), "frequentist")
    found = _measure((Refit(truth, fitted, (-np.inf, np.inf)),), data)
    for i, (mu, down, up, _) in enumerate(found.T):
        single = stc.fit(with_dataset(fitted, data.take([i]), "toy"))
        expected = [single.mu_hat, *single.mu_interval]
        assert [mu, mu - down, mu + up] == pytest.approx(expected, abs=3e-3)


def counting(background, *names):
    builder = stc.ModelBuilder().add_signal("s", 100).add_background("b", background)
    for name in names:
        builder.add_normal(name, {"large": 0.03, "small": 0.001}[name], processes="b")
    return builder.build()


def test_a_known_bias():
    """Fifty missing events are half of the error, sqrt(10,000)."""
    result = stc.bias_study(counting(10_000), counting(9_950), toys=4000, seed=1)
    assert result.mean_pull == pytest.approx(0.5, abs=0.05)
    assert result.median_pull == pytest.approx(0.5, abs=0.06)
    assert result.pull_width == pytest.approx(1, abs=0.04)
    assert result.coverage == pytest.approx(special.ndtr(0.5) - special.ndtr(-1.5), abs=0.025)
    errors = result.mean_pull_error, result.median_pull_error, result.pull_width_error
    assert np.multiply(errors, 4000**0.5) == pytest.approx([1, 1.253, 0.707], rel=0.3)
    assert result.failed == 0
    assert result.mu_hat.min() < -1


def test_global_observables_are_matched_by_name():
    truth, fitted = counting(10_000, "large", "small"), counting(10_000, "small", "large")
    same, swapped = (stc.bias_study(truth, m, toys=50, seed=1) for m in (truth, fitted))
    assert swapped.pulls == pytest.approx(same.pulls, abs=5e-3)
    with pytest.warns(stc.StcWarning, match="no constraint on large"):
        narrow = stc.bias_study(counting(10_000), counting(10_000, "large"), seed=1)
    assert narrow.pull_width == pytest.approx(100 / np.hypot(100, 300), rel=0.1)


def test_a_toy_without_events_is_fitted_where_its_yield_is_zero():
    """Its NLL is the yield, 2 + mu, which has risen by 0.5 at mu = -1.5."""
    model = stc.ModelBuilder().add_signal("s", 1).add_background("b", 2).build()
    result = stc.bias_study(model, model, toys=100, seed=1)
    assert (result.mu_hat.min(), result.pulls.min()) == pytest.approx((-2, -4), abs=0.02)


def test_failed_toys_are_counted(monkeypatch):
    """The fit of the first toy of each batch is made to fail."""
    best = BatchFits.best

    def best_with_a_failure(self, *bounds):
        found = best(self, *bounds)
        found.converged[0] = False
        return found

    monkeypatch.setattr(BatchFits, "best", best_with_a_failure)
    builder = stc.ModelBuilder().add_signal("s", 10).add_background("b", 100)
    model = builder.add_lognormal("norm", 1.1).build()
    result = stc.bias_study(model, model, toys=20, seed=1)
    assert result.failed == np.isnan(result.pulls).sum() > 0
    assert f"{result.failed} of 20" in result.warnings[0]


def test_a_negative_density_is_pointed_out():
    """The signal is flat up to 1, so the density there is negative below mu = -2."""
    builder = stc.ModelBuilder().add_observable(range=(0, 10), bins=10, unbinned=True)
    builder.add_signal("s", shapes.steps([0, 1, 10], [1, 0]), rate=1)
    model = builder.add_background("b", shapes.polynomial([]), rate=20).build()
    assert _is_negative(model, np.array([[1, -1.9, -2.1]])).tolist() == [False, False, True]


def test_workers_do_not_change_a_bias_study():
    model = counting(1000, "large")
    one, two = (stc.bias_study(model, model, toys=1100, seed=3, workers=n) for n in (1, 2))
    assert np.array_equal(one.pulls, two.pulls)


def test_a_scan_of_the_mass_parameter():
    def at(mass):
        builder = stc.ModelBuilder().add_data(np.histogram(masses(), 30, RANGE))
        builder.add_signal("H", shapes.gaussian(mass, 2), rate=20)
        return builder.add_background("b", backgrounds()["exponential"]).build()

    scan = stc.mass_scan(at(stc.Parameter("M", 130)), masses=[140, 125], parameter="M")
    assert scan.masses == (125, 140)
    expected = [stc.upper_limit(at(mass)).observed for mass in scan.masses]
    assert [limit.observed for limit in scan.limits] == pytest.approx(expected, rel=1e-3)


def test_mistakes_in_a_mass_scan():
    builder = stc.ModelBuilder().add_signal("s", 5).add_background("b", 9)
    model = builder.add_parameter(stc.Parameter("MH", 125, fixed=True)).build()
    for given, options, words in [
        (model, {"masses": [120, 125, 120.0]}, "120 is given 2 times"),
        ({125: model, "125": model}, {}, "125 is given 2 times"),
        (model, {"masses": [120], "parameter": "mH"}, "no mass parameter 'mH'"),
        (model, {}, "either a dict"),
        ({125: model}, {"masses": [125]}, "either a dict"),
    ]:
        with pytest.raises(stc.InputError, match=words):
            stc.mass_scan(given, **options)
    with pytest.warns(stc.StcWarning, match="No shape or rate depends on MH"):
        stc.mass_scan(model, masses=[120])


def test_curves_are_densities_and_templates_are_steps():
    builder = stc.ModelBuilder().add_background("top", ([10.0, 60.0], [0, 2, 6]))
    builder.add_signal("s", shapes.gaussian(3, 0.5), rate=50)
    model = builder.add_normal("norm", 0.1, processes="s").build()
    (own,) = stc.yields(model).channels["main"].projections
    x = (own.fine_edges[1:] + own.fine_edges[:-1]) / 2
    peak, steps = 50 * stats.norm(3, 0.5).pdf(x), np.where(x < 2, 5, 15)
    assert own.curves["top"] == pytest.approx(steps)
    assert own.curve == pytest.approx(peak + steps, abs=0.01)
    assert own.curve_error == pytest.approx(0.1 * peak, abs=0.01)


def test_two_observables_are_projected():
    events = {"m": [1.0, 1.5, 4.0], "t": [0.9, 0.1, 0.8]}
    ranges, bins = {"m": (0, 6), "t": (0, 1)}, {"m": 3, "t": 2}
    shape = shapes.product([shapes.gaussian(3, 0.6, x="m"), shapes.polynomial([2], x="t")])
    builder = stc.ModelBuilder().add_events(events, range=ranges, bins=bins)
    m, t = stc.yields(builder.add_signal("s", shape, rate=8).build()).channels["main"].projections
    assert (m.data.tolist(), t.data.tolist()) == ([2, 0, 1], [1, 2])
    assert t.total == pytest.approx([3, 5])
    assert t.curve == pytest.approx(4 * (1 + t.fine_edges[1:] + t.fine_edges[:-1]))
    shares = np.diff(stats.norm(3, 0.6).cdf(m.fine_edges))
    assert m.curve == pytest.approx(8 * shares / np.diff(m.fine_edges), rel=1e-4)


def test_the_envelope_is_the_lowest_of_the_single_shapes():
    grid = {"mu": [0, 0.8, 2]}
    scan = stc.likelihood_scan(bump_hunt("choice"), grid)
    assert list(scan.shapes) == list(backgrounds())
    assert scan.delta_nll == pytest.approx(np.min(list(scan.shapes.values()), axis=0), abs=1e-4)
    alone = [stc.fit(bump_hunt(n).freeze({"mu": 0})).nll for n in ("exponential", "bernstein 2")]
    gap = scan.shapes["bernstein 2"][0] - scan.shapes["exponential"][0]
    assert gap == pytest.approx(alone[1] - alone[0] + 0.5, abs=1e-3)
    legend = stc.plot.likelihood_scan(scan).axes[0].get_legend()
    assert "power law" in [text.get_text() for text in legend.get_texts()]
