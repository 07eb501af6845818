"""Models with functions as shapes, through every calculation."""

import itertools
import pickle

import awkward as ak
import hist
import numpy as np
import pytest
from scipy import optimize, stats

import stc_hep as stc
from stc_hep import shapes
from tests.bumps import RANGE, add_channel, backgrounds, bump_hunt, masses, with_choices
from tests.model.shapes.test_shapes import assert_gradient
from validation.solver_check import compare


def test_the_unbinned_fit_against_scipy():
    x = masses()

    def nll(mu, scale, slope, background, lumi):
        mean, signal = 125 * (1 + 0.005 * scale), 20 * mu * 1.05**lumi
        falling = stats.truncexpon.pdf(x, -60 * slope, 100, -1 / slope)
        density = signal * stats.norm.pdf(x, mean, 2) + background * falling
        return signal + background - np.log(density).sum() + (scale**2 + lumi**2) / 2

    def lowest(function, start):
        options = {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 5000}
        return optimize.minimize(
            lambda p: function(*p), start, method="Nelder-Mead", options=options
        )

    best = lowest(nll, [1, 0.1, -0.03, 600, 0.1])
    null = lowest(lambda slope, background: nll(0, 0, slope, background, 0), [-0.03, 600])
    model = bump_hunt(unbinned=True)
    assert stc.fit(model).mu_hat == pytest.approx(best.x[0], abs=1e-3)
    assert stc.significance(model).z == pytest.approx(np.sqrt(2 * (null.fun - best.fun)), abs=1e-4)


def test_fine_bins_give_the_unbinned_limits():
    builder = stc.ModelBuilder().add_signal("H", shapes.gaussian(125, 2), rate=20)
    builder.add_background("continuum", backgrounds()["exponential"])
    fine = pickle.loads(pickle.dumps(builder)).add_data(np.histogram(masses(), 1200, RANGE))
    first, second = (
        stc.upper_limit(b.build()) for b in (fine, builder.add_events(masses(), range=RANGE))
    )
    assert [first.observed, *first.expected] == pytest.approx(
        [second.observed, *second.expected], rel=3e-3
    )


@pytest.mark.parametrize("unbinned", [False, True])
def test_the_asimov_fit_returns_the_truth(unbinned):
    model = bump_hunt("log-parabola", unbinned=unbinned)
    values = stc.fit(stc.asimov(model, 1.5)).values
    assert values == pytest.approx(
        {n: p.start for n, p in model.parameters.items()} | {"mu": 1.5}, abs=2e-3
    )


@pytest.mark.parametrize("options", [{}, {"unbinned": True}, {"background": "choice"}], ids=str)
def test_toys_in_a_batch_equal_a_loop_of_iminuit(options):
    found = compare(bump_hunt(**options), 1.5, 12)
    assert (found.equal, found.failed) == (12, 0)


def test_weighted_events_equal_repeated_ones():
    x = masses(100, 5)

    def z(*args, **options):
        builder = stc.ModelBuilder().add_events(*args, range=RANGE, **options)
        builder.add_signal("H", shapes.gaussian(125, 2), rate=5)
        return stc.significance(builder.add_background("b", backgrounds()["power law"]).build()).z

    with pytest.warns(stc.StcWarning, match="taken as numbers of events"):
        assert z(ak.Array(x), weights=np.full(len(x), 2)) == pytest.approx(
            z(np.append([*x, *x], 7))
        )


@pytest.mark.parametrize("unbinned", [False, True])
def test_templates_beside_functions(unbinned):
    """A flat function is a flat template, and events lose nothing in the bins of templates."""
    edges, x = np.linspace(*RANGE, 7), masses(60, 10)

    def model(background, **rate):
        builder = stc.ModelBuilder().add_signal("s", ([0, 1, 9, 1, 0, 0], edges))
        builder.add_shape("jes", process="s", up=[0, 1, 8, 3, 0, 0], down=[0, 3, 7, 1, 0, 0])
        builder.add_background("b", background, **rate).add_normal("norm", 0.2, processes="b")
        builder.add_signal("s", 2, channel="count").add_background("b", 5, channel="count")
        builder.add_data(6, channel="count").add_control_region("c", 9, channels="count")
        if unbinned and rate:
            return builder.add_events(x, range=RANGE).build()
        return builder.add_data(np.histogram(x, edges)).build()

    mixed, plain = model(shapes.polynomial([]), rate=60), model([10] * 6)
    assert_gradient(mixed)
    first, second = stc.upper_limit(mixed), stc.upper_limit(plain)
    assert [first.observed, *first.expected] == pytest.approx(
        [second.observed, *second.expected], rel=1e-4
    )


def test_mc_statistics_and_per_bin_factors_beside_a_function():
    signal = hist.Hist.new.Reg(30, *RANGE).Weight().fill(masses(0, 200), weight=0.1)
    builder = stc.ModelBuilder().add_signal("s", signal).add_data(np.histogram(masses(), 30, RANGE))
    builder.add_background("b", backgrounds()["exponential"]).add_mc_stats(include_signal=True)
    assert_gradient(builder.add_normal("wiggle", 0.05, processes="b", per_bin=True).build())


def test_transfer_factors_equal_templates_with_free_bins():
    edges, names = [0, 1, 3], ["n0", "n1"]
    functions, templates = stc.ModelBuilder(), stc.ModelBuilder()
    for builder in (functions, templates):
        builder.add_signal("s", ([2, 6], edges), channel="sr").add_data(
            ([25, 14], edges), channel="sr"
        )
        builder.add_data(([210, 85], edges), channel="cr")
    for name in names:
        functions.add_parameter(stc.Parameter(name, 100, 0))
    functions.add_background("b", shapes.steps(edges, names), rate="n0 + n1", channel="cr")
    functions.add_background("b", shapes.steps(edges, names), rate="(n0 + n1) / 10", channel="sr")
    templates.add_background("b", [21, 8.5], channel="sr").add_background(
        "b", [210, 85], channel="cr"
    )
    templates.add_control_region("n", [210, 85], processes="b", channels="sr", per_bin=True)
    z = stc.significance(templates.build()).z
    assert stc.significance(functions.build()).z == pytest.approx(z, abs=1e-4)


def test_the_envelope_is_the_lowest_of_all_combinations():
    model = with_choices(2, events=20_000)
    assert_gradient(model)
    for mu in (0, 6):
        fixed = model.freeze({"mu": mu, "scale": 0})
        fits = {
            chosen: stc.fit(fixed.freeze(dict(zip(("index0", "index1"), chosen, strict=True)))).nll
            for chosen in itertools.product(range(5), repeat=2)
        }
        found = stc.fit(fixed.set({"index0": 2, "index1": 1}))
        assert found.nll == pytest.approx(min(fits.values()), abs=1e-4)
        assert tuple(number for number, _ in found.choices.values()) == min(fits, key=fits.get)
        assert fixed.nll(found.values) == pytest.approx(found.nll)


def test_each_free_parameter_of_a_choice_costs_a_half():
    model = bump_hunt("choice")
    assert set(model.parameters) == {"mu", "scale", "slope", "continuum_yield", "lumi"}
    assert model.nll() == pytest.approx(bump_hunt().nll() + 0.5)
    assert model.nll({"choice": 3}) == pytest.approx(bump_hunt("bernstein 2").nll() + 1)
    assert model.freeze("slope").nll() == pytest.approx(bump_hunt().nll())
    with pytest.raises(stc.InputError, match="cannot be 7"):
        model.nll({"choice": 7})


def test_unbinned_toys_are_the_same_on_workers_and_in_a_file(tmp_path):
    model = bump_hunt("log-parabola", unbinned=True, events=100)
    path = tmp_path / "a.toys"
    methods = stc.Toys(200, seed=1, output=path), stc.Toys(200, seed=1, workers=2)
    first, second = (stc.significance(model, method=method).toys.values for method in methods)
    assert first.tolist() == second.tolist()
    with pytest.raises(stc.InputError):
        stc.significance(model.with_data(masses(100, seed=2)), method=stc.Toys.from_files(path))


@pytest.mark.parametrize("options", [{"importance": True}, {"kind": "hybrid"}], ids=str)
def test_other_kinds_of_unbinned_toys(options):
    """With a known background, the p-value is near the asymptotic one."""
    builder = stc.ModelBuilder().add_events(masses(300, 20), range=RANGE)
    builder.add_signal("H", shapes.gaussian(125, 2), rate=20).add_lognormal("lumi", 1.01)
    model = builder.add_background("b", shapes.exponential(-1 / 30), rate=300).build()
    found = stc.significance(model, method=stc.Toys(1500, seed=1, **options))
    assert found.p_value == pytest.approx(
        stc.significance(model).p_value, abs=4 * found.p_value_error
    )


def test_diagnostics_bin_the_events():
    binned, unbinned = bump_hunt(), bump_hunt(unbinned=True)
    assert stc.goodness_of_fit(unbinned).statistic == pytest.approx(
        stc.goodness_of_fit(binned).statistic
    )
    assert stc.goodness_of_fit(binned).settings["degrees_of_freedom"] == 27
    channel = stc.yields(unbinned, postfit=True).channels["main"]
    assert channel.data.tolist() == np.histogram(masses(), 30, RANGE)[0].tolist()
    assert [channel.total.sum(), channel.total_integral_error] == pytest.approx([625, 25], rel=1e-3)


def test_a_peak_that_outgrows_its_quadrature_gets_a_warning():
    x = np.append(masses(200, 0), np.random.default_rng(1).normal(125, 0.2, 500))
    peak = shapes.formula("exp(-((x - 125) / w)^2 / 2)", w=stc.Parameter("w", 20, 0.01, 50))
    builder = stc.ModelBuilder().add_events(x, range=RANGE).add_signal("s", peak, rate=500)
    with pytest.warns(stc.StcWarning, match="numerical integrals"):
        stc.significance(builder.add_background("b", shapes.exponential(-0.03)).build())


def test_a_negative_density_gets_a_warning():
    builder = stc.ModelBuilder().add_events(np.linspace(101, 120, 30), range=RANGE)
    builder.add_signal("s", shapes.gaussian(110, 2), rate=1)
    builder.add_background("b", shapes.chebychev([stc.Parameter("c", -0.5, -2, 2)]))
    with pytest.warns(stc.StcWarning, match="density is negative"):
        stc.significance(builder.build())


def test_a_negative_signal_stops_where_the_density_reaches_zero():
    builder = stc.ModelBuilder().add_events([102, 110, 140, 151, 158], range=RANGE)
    builder.add_signal("s", shapes.gaussian(125, 2), rate=1)
    model = builder.add_background("b", shapes.polynomial([]), rate=60).build()
    lowest = -1 / stats.norm.pdf(0, 0, 2)
    assert stc.fit(model.bound({"mu": (-50, 50)})).mu_hat == pytest.approx(lowest, rel=0.07)
    assert_gradient(model.bound({"mu": (-50, 50)}).set({"mu": -6}))


def binned_hunt(signal, background, counts, edges):
    builder = stc.ModelBuilder().add_data((counts, edges)).add_signal("s", signal, rate=100)
    return builder.add_background("b", background).build()


def test_an_exponential_far_from_zero():
    edges = np.linspace(5200, 5400, 41)
    counts = 100 * np.exp(-0.002 * (edges[1:] - 5200)) + 80 * np.diff(
        stats.norm.cdf(edges, 5280, 9)
    )

    def z(start, shift=0):
        falling = shapes.exponential(stc.Parameter("a", start, -1, 1))
        peak = shapes.gaussian(5280 - shift, 9)
        return stc.significance(binned_hunt(peak, falling, counts, edges - shift)).z

    assert [z(-0.07), z(-0.2)] == pytest.approx([z(-0.002, 5200)] * 2, abs=1e-4)


@pytest.mark.parametrize("start", [112, 125])
def test_a_floating_peak_finds_the_excess(start):
    edges = np.linspace(*RANGE, 61)
    counts = np.histogram(masses(2000, 0), edges)[0] + 90 * np.diff(stats.norm.cdf(edges, 140, 1.5))

    def z(mass):
        peak = shapes.gaussian(stc.Parameter("MH", mass, 105, 155), 1.5)
        return stc.significance(binned_hunt(peak, backgrounds()["exponential"], counts, edges)).z

    assert z(start) == pytest.approx(z(140), abs=1e-4)


def test_two_exponentials_that_start_alike():
    """iminuit gives 1.219 from good start values."""
    edges = np.linspace(100, 180, 81)
    steep, flat = (np.diff(stats.truncexpon.cdf(edges, 80 * a, 100, 1 / a)) for a in (0.12, 0.02))
    counts = np.random.default_rng(4).poisson(5e4 * (0.3 * steep + 0.7 * flat))
    both = [shapes.exponential(stc.Parameter(name, -0.03, -1, 0)) for name in "ab"]
    background = shapes.mixture(both, [stc.Parameter("f", 0.5, 0, 1)])
    model = binned_hunt(shapes.gaussian(125, 2), background, counts, edges)
    assert stc.significance(model).z == pytest.approx(1.219, abs=2e-3)


def test_a_narrow_convolution_gets_enough_nodes():
    def expected(shape):
        builder = stc.ModelBuilder().add_observable(bins=[200, 695, 699, 700, 703, 5000])
        return builder.add_signal("s", shape, rate=1).build().expected()["main"]

    smeared = shapes.convolution(shapes.breit_wigner(700, 0.5), shapes.gaussian(0, 1.5))
    assert expected(smeared) == pytest.approx(expected(shapes.voigtian(700, 0.5, 1.5)), rel=0.01)


def test_a_spline_of_a_frozen_mass_follows_its_value():
    rate = shapes.spline(stc.Parameter("MH", 125, fixed=True), {120: 50, 130: 30})
    model = stc.ModelBuilder().add_observable(range=RANGE).add_signal("s", PEAK, rate=rate).build()
    totals = [model.expected({"MH": mass})["main"].sum() for mass in (125, 120, 120, 130)]
    assert totals == pytest.approx([40, 50, 50, 30])
    assert_gradient(model.release("MH"))


def test_no_events_at_all():
    builder = stc.ModelBuilder().add_events([], range=RANGE).add_signal("s", PEAK, rate=1)
    model = builder.add_background("b", shapes.polynomial([])).build()
    assert stc.upper_limit(model).observed == pytest.approx(
        stats.norm.isf(0.025) ** 2 / 2, rel=1e-4
    )


def test_events_in_the_flow_bins_of_two_axes_get_a_warning():
    data = hist.Hist.new.Reg(4, 0, 4, name="x").Reg(3, 0, 3, name="y").Double()
    data.fill([1, 2, 3, 5, 1, -1], [1, 1, 2, 1, -1, 7])
    peak = shapes.product([shapes.gaussian(2, 1), shapes.gaussian(1, 1, x="y")])
    builder = stc.ModelBuilder().add_signal("s", peak, rate=2)
    with pytest.warns(stc.StcWarning, match="3 events in the underflow and overflow"):
        builder.add_data(data)
    assert builder.build().data["main"].sum() == 3


@pytest.mark.parametrize("wrap", [shapes.conditional, lambda shape: shape])
def test_a_convolution_in_two_observables_is_refused(wrap):
    smeared = wrap(shapes.convolution(shapes.gaussian(2, 1), shapes.gaussian(0, "0.1 + y / 10")))
    builder = stc.ModelBuilder().add_events({"x": [1], "y": [2]}, range={"x": (0, 4), "y": (0, 3)})
    with pytest.raises(stc.InputError, match="one and the same observable"):
        builder.add_signal("s", smeared, rate=2).build().nll()


PEAK = shapes.gaussian(125, 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda b: b.add_signal("t", PEAK), "give its yield"),
        (lambda b: b.add_signal("t", [1, 2], rate=3), "its own yield"),
        (lambda b: b.add_signal("t", PEAK, rate="x"), "cannot depend on an observable"),
        (
            lambda b: b.add_background("t", shapes.exponential("slop")),
            "'slop'.*not defined.*'slope'",
        ),
        (lambda b: b.add_background("t", shapes.exponential(1, x="pt")), "'pt' is not among"),
        (
            lambda b: b.add_background("t", shapes.exponential(None)),
            "slope must be a finite number",
        ),
        (lambda b: b.add_background("t", ([1, 2], [0, 1, 2])), "edges|bins"),
        (lambda b: b.add_background("t", PEAK, channel="other"), "no range"),
        (lambda b: b.add_events([1, 2], range=RANGE, channel="other"), "Check the units"),
        (lambda b: b.add_events([1, np.nan], range=RANGE, channel="other"), "entry 1"),
        (lambda b: b.add_events(ak.Array([[1], [2, 3]]), range=RANGE, channel="other"), "Flatten"),
        (lambda b: b.add_events([1, 2], channel="other"), "needs range"),
        (
            lambda b: b.add_events([120], weights=[1, 2], range=RANGE, channel="o"),
            "one entry for each",
        ),
        (lambda b: b.add_shape("m", process="H", up=PEAK, down=PEAK), "shapes.morph"),
        (lambda b: stc.marginalize(b.build(), "scale"), "only templates"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(stc.InputError, match=message):
        make(add_channel(stc.ModelBuilder(), backgrounds()["exponential"])).build()
