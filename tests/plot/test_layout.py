"""Every plot on made-up results of awkward sizes and names."""

import io
import warnings

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

from stc_hep import InputError, plot
from stc_hep.inference.results import _fits as results

COMMON = {"method": "asymptotic", "data": "observed", "model_hash": ""}
NAMES = ["_hidden", "cost$\\bad{$", "a_very_long_name_" * 5, "tt̄ 100%"]
LABEL = plot.Label(experiment="Exp", status="Private work", lumi=138, energy=13.6)


def names(count):
    return [*NAMES, *(f"CMS_nuisance_{i}" for i in range(count))][:count]


def channel(edges, processes=2, scale=100.0, negative=False, data=True, label=r"$m_{T}$ [GeV]"):
    edges, rng = np.asarray(edges, dtype=float), np.random.default_rng(1)
    size = len(edges) - 1
    slope = np.linspace(1, 0.2, size)
    parts = {
        n: scale * slope * rng.uniform(0.5, 1, size) / (i + 1)
        for i, n in enumerate(names(processes))
    }
    if negative:
        parts[NAMES[1]][::3] *= -3
    total = sum(parts.values())
    return results.ChannelYields(
        edges=edges,
        label=label,
        data=rng.poisson(np.maximum(total, 0.5)).astype(float) if data else None,
        signals=(names(processes)[-1],),
        processes=parts,
        errors={},
        integral_errors={},
        total=total,
        total_error=0.1 * np.abs(total),
        total_integral_error=1.0,
    )


def yields(*channels):
    named = dict(zip(names(len(channels)), channels, strict=True))
    return results.YieldsResult(**COMMON, stage="postfit", mu=1.234, channels=named)


def fit(count):
    rng = np.random.default_rng(2)
    estimates = {"r": results.ParameterEstimate(value=1.0, error=0.3)}
    for i, name in enumerate(names(count)):
        prefit = None if i == 3 else (-1.0, 0.0, 1.0)
        value, error = rng.normal(), rng.uniform(0.3, 1)
        estimates[name] = results.ParameterEstimate(value=value, error=error, prefit=prefit)
    return results.FitResult(
        **COMMON,
        poi="r",
        mu_hat=1.0,
        mu_interval=(0.7, 1.3),
        cl=0.68,
        intervals={"r": (0.7, 1.3)},
        parameters=estimates,
        covariance=np.cov(rng.normal(size=(count + 1, 12))),
        covariance_names=tuple(estimates),
        nll=0.0,
        edm=0.0,
    )


def impacts(count):
    rows = tuple(
        results.Impact(
            name=name,
            constraint="Gaussian",
            groups=(),
            prefit=p.prefit,
            fit=(p.value - p.error, p.value, p.value + p.error),
            poi=(1 - 0.2 / (i + 1), 1.0, 1 + 0.25 / (i + 1) * (1 if i % 4 else -0.5)),
        )
        for i, (name, p) in enumerate(list(fit(count).parameters.items())[1:])
    )
    return results.ImpactsResult(**COMMON, poi="r", poi_fit=(0.7, 1.0, 1.35), impacts=rows)


def breakdown():
    parts = {name: (0.1 * i, 0.12 * i) for i, name in enumerate([*NAMES, "stat"])}
    return results.BreakdownResult(**COMMON, poi="mu", value=1.1, total=(0.6, 0.7), parts=parts)


def compare(x, **options):
    values = {"_first": [1, 2, 4], "$econd $": [1.02, None, 3.9], "toys": [0.9, 2.1, 4.1]}
    return plot.comparison(
        x, values, errors={"toys": [0.1] * 3}, ylabel="Z", xlabel="$s$", **options
    )


CASES = {
    "one_bin": lambda **o: plot.stack(yields(channel([0, 1], scale=1e9, label="")), **o),
    "many_bins": lambda **o: plot.stack(yields(channel(np.linspace(0, 500, 201), 17)), **o),
    "negative": lambda **o: plot.stack(yields(channel([0, 1, 2, 4, 8, 20], 3, 5, True)), **o),
    "open_bin": lambda **o: plot.stack(yields(channel([0, 5, 50, np.inf], data=False)), **o),
    "channels": lambda **o: plot.stack(yields(*[channel(range(6), 4)] * 3), **o),
    "many_channels": lambda **o: plot.stack(yields(*[channel(range(3))] * 30), log=True, **o),
    "few_pulls": lambda **o: plot.pulls(fit(5), **o),
    "many_pulls": lambda **o: plot.pulls(fit(250), **o),
    "few_correlations": lambda **o: plot.correlation(fit(5), **o),
    "many_correlations": lambda **o: plot.correlation(fit(250), **o),
    "few_impacts": lambda **o: plot.impacts(impacts(5), **o),
    "many_impacts": lambda **o: plot.impacts(impacts(250), **o),
    "breakdown": lambda **o: plot.breakdown(breakdown(), **o),
    "numbers": lambda **o: compare([10, 20, 30], **o),
    "names": lambda **o: compare(NAMES[:3], **o),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("case", CASES)
def test_draws_within_the_figure_and_leaves_rcparams_alone(case):
    plt.figure()  # The first figure settles the backend's entry.
    before = dict(mpl.rcParams)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure = CASES[case](label=LABEL)
        figure.draw_without_rendering()
    assert dict(mpl.rcParams) == before
    frame, drawn = figure.bbox_inches.padded(0.05), figure.get_tightbbox()
    assert frame.contains(*drawn.min)
    assert frame.contains(*drawn.max)


def test_later_rcparams_do_not_change_the_picture():
    def picture(settings):
        figure, buffer = CASES["numbers"](label=LABEL, log=True), io.BytesIO()
        with mpl.rc_context(settings):
            figure.savefig(buffer, format="raw")
        return buffer.getvalue()

    assert picture({}) == picture(
        {"font.size": 5, "font.family": "serif", "xtick.direction": "out"}
    )


def test_stack_shows_the_numbers():
    given = channel([0, 1, 3, 7], 3)
    main, ratio = plot.stack(yields(given)).axes
    widths = np.diff(given.edges)
    assert main.get_ylabel() == "Events / GeV"
    assert main.patches[2].get_data().values == pytest.approx(given.total / widths)
    assert main.patches[3].get_data().values == pytest.approx(1.1 * given.total / widths)
    assert main.containers[0][0].get_ydata() == pytest.approx(given.data / widths)
    assert ratio.containers[0][0].get_ydata() == pytest.approx(given.data / given.total)
    assert {"_hidden", r"cost\$\bad{\$"} < set(legend_texts(main))


def test_legend_covers_no_data():
    figure = CASES["many_bins"]()
    figure.draw_without_rendering()
    main = figure.axes[0]
    assert main.transData.transform(main.dataLim.max)[1] < main.get_legend().get_window_extent().y0


def test_default_label_claims_nothing():
    assert not CASES["one_bin"]().axes[0].texts
    texts = [text.get_text() for text in CASES["one_bin"](label=LABEL).axes[0].texts]
    assert texts[:2] == ["Exp", "Private work"]
    assert "13.6 TeV" in texts[2]


def test_draws_into_the_users_axes():
    figure, axes = plt.subplots(2, 2)
    assert CASES["channels"](ax=axes[0, 0]) is figure
    assert CASES["numbers"](ax=axes[:, 1]) is figure
    assert CASES["few_impacts"](ax=figure.add_axes((0.1, 0.1, 0.3, 0.3))) is figure
    assert (len(figure.axes), len(plt.get_fignums())) == (7, 1)
    assert axes[1, 1].containers[1][0].get_ydata() == pytest.approx([0.9, 1.05, 1.025])


def test_a_cut_list_says_so():
    ax = plot.pulls(fit(250), top=7).axes[0]
    assert len(ax.get_yticks()) == 7
    assert "of 250" in ax.get_xlabel()


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a b.pdf", b"%PDF")])
def test_save(tmp_path, name, start):
    plot.save(plt.figure(), tmp_path / name)
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [start]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.check_path("plot.xyz"), r"\.png"),
        (lambda: plot.save(plt.figure(), "plot"), r"\.png"),
        (lambda: plot.check_path("no/such/folder/plot.png"), "create the folder"),
        (lambda: plot.stack(fit(2)), "YieldsResult, not a FitResult"),
        (lambda: plot.stack(yields(channel([0, 1])), "hidden"), "Nearest: '_hidden'"),
        (lambda: plot.pulls(fit(2), top=0), "top must"),
        (lambda: plot.pulls(fit(0)), "no nuisance"),
        (lambda: plot.pulls(fit(2), ax=plt.figure()), "ax must"),
        (lambda: plot.pulls(fit(2), label="CMS"), "Label"),
        (lambda: plot.Label(lumi=-1), "lumi must"),
        (lambda: plot.comparison([1, 2], {"a": [1]}), "x has 2"),
        (lambda: plot.comparison([1], {"a": [1]}, reference="b"), "no values for 'b'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
