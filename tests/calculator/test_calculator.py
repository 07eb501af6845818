"""StatTestCalculator against the published tutorial and exact sums."""

import inspect

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

from stc_hep import InputError, StatTestCalculator, StcWarning, formulas

SIX_BINS = {
    "signal_hist": np.array([7, 13, 25, 22, 11, 4]),
    "background_hist": np.array([70, 69, 73, 75, 67, 63]),
    "data": np.array([76, 80, 94, 98, 78, 64]),
}


def counting(n=130, s=30, **options):
    return StatTestCalculator([s], [100], [n], **{"seed": 1, "verbose": False, **options})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_published_signature():
    parameters = inspect.signature(StatTestCalculator).parameters.values()
    assert [(p.name, p.default) for p in parameters if p.kind != p.KEYWORD_ONLY] == [
        *((name, None) for name in ("signal_hist", "background_hist", "data", "delta", "delta_s")),
        ("test_stat_type", "q"),
        ("mode", "significance"),
        ("prior", "lognormal"),
        ("ntoys", 10000),
        ("ul_grid", None),
        ("cl", 0.95),
        ("verbose", True),
        ("method", "hybrid"),
        ("syst_type", "uncorrelated"),
    ]


def test_tutorial_significance(capsys, tmp_path):
    calculator = counting(prior=None, verbose=True)
    p, z = calculator.monte_carlo_hypotest()
    assert "Observed statistic: 8.215" in capsys.readouterr().out
    assert p == pytest.approx(stats.poisson.sf(129, 100), abs=3 * calculator.result.p_value_error)
    assert z == pytest.approx(stats.norm.isf(p))
    assert calculator.asymptotic_hypotest() == pytest.approx(2.866131323151064, rel=1e-12)
    calculator.plot_hypo_test(path=tmp_path / "toys")
    assert (tmp_path / "toys.png").stat().st_size


def test_tutorial_limit(tmp_path):
    grid = np.linspace(1, 5, 100)
    calculator = StatTestCalculator(
        **SIX_BINS, mode="upper_limits", ul_grid=grid, delta=0.2, seed=1
    )
    limit = calculator.monte_carlo_hypotest(test_stat_type="clsb")
    assert limit in grid
    assert limit == pytest.approx(1.65, abs=0.045)  # One step of the grid.
    assert calculator.asymptotic_hypotest() == pytest.approx(0.6995854531498393, abs=1e-6)
    calculator.plot_hypo_test(tmp_path / "scan.png")
    calculator.plot_data(path=tmp_path / "data.png")
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("statistic", ["q", "clsb", lambda data, mu: data.counts.sum()])
@pytest.mark.parametrize(("prior", "exact"), [("lognormal", 0.099733944), ("gauss", 0.095813634)])
def test_hybrid_toys_equal_the_exact_sum(statistic, prior, exact):
    calculator = counting(delta=0.2, prior=prior, test_stat_type=statistic, ntoys=50_000)
    p, _ = calculator.monte_carlo_hypotest()
    assert p == pytest.approx(exact, abs=3 * calculator.result.p_value_error)


def test_statistics_keep_their_published_names_and_signs():
    calculator = counting(110)
    p, _ = calculator.monte_carlo_hypotest("clsb")
    assert calculator._q0_obs == pytest.approx(2 * (30 - 110 * np.log(1.3)))
    assert np.mean(calculator._q0_dist <= calculator._q0_obs + 1e-9) == p


def test_q_profiles_the_nuisance():
    sigma = np.log1p(0.2**2) ** 0.5

    def at_zero(x):
        mean = 100 * np.exp(sigma * x - sigma**2 / 2)
        return 2 * (mean - 130 + 130 * np.log(130 / mean)) + x**2

    for method in ("frequent", "frequentist"):
        calculator = counting(delta=0.2, method=method, ntoys=1000)
        calculator.monte_carlo_hypotest()
        assert calculator.result.statistic == pytest.approx(optimize.minimize_scalar(at_zero).fun)
        assert calculator.result.method == "frequentist toys"


def test_signal_uncertainty_is_used():
    options = {"mode": "upper_limits", "ul_grid": [1.0], "ntoys": 40_000, "prior": "gauss"}
    calculator = counting(100, delta_s=0.3, **options)
    calculator.monte_carlo_hypotest()
    exact = stats.truncnorm(-1 / 0.3, 7, 1, 0.3).expect(
        lambda x: stats.poisson.cdf(100, 100 + 30 * x)
    )
    scan = calculator.result.scan
    assert scan.observed[0] == pytest.approx(exact, abs=3 * scan.observed_error[0])
    for delta, exact in ((None, 0.57874925), (0.2, 1.1447066)):
        tiny = counting(delta=delta, delta_s=1e-4, **options).asymptotic_hypotest()
        assert tiny == pytest.approx(exact, rel=1e-3)
        assert counting(delta=delta, delta_s=0.3, **options).asymptotic_hypotest() > 1.05 * exact


def test_asymptotic_options():
    calculator = counting(mode="upper_limits", cl=0.9, delta=0.2)
    z = formulas.z_exclusion(30 * calculator.asymptotic_hypotest(), 100, delta=0.2)
    assert z == pytest.approx(stats.norm.isf(0.1))
    assert calculator.asymptotic_hypotest(cl=0.95, delta=0) == pytest.approx(0.57874925)
    assert calculator.calculate_asymptotic_significance() == pytest.approx(1.2370049)
    halves = np.array([15, 15]), np.array([50, 50])
    calculator.syst_type = "correlated"
    assert calculator.asymptotic_hypotest(None, *halves, mode="significance") == pytest.approx(
        1.2370049
    )


def test_empty_tail_is_a_bound():
    with pytest.warns(StcWarning, match="upper bound"):
        p, _ = counting(200, ntoys=1000).monte_carlo_hypotest()
    assert p == pytest.approx(1 - 0.05 ** (1 / 1000))


def test_grids():
    assert counting(100, mode="upper_limits").monte_carlo_hypotest() == 1.0
    grid = [0.8, 0.65, 0.5]
    assert counting(100, mode="upper_limits", ul_grid=grid).monte_carlo_hypotest() == 0.65
    with_cls = counting(100, mode="upper_limits", ul_grid=grid, criterion="cls")
    assert with_cls.monte_carlo_hypotest() == 0.8
    short = counting(mode="upper_limits", ul_grid=[0.1, 0.2])
    with pytest.warns(StcWarning, match="ends at 0.2"):
        assert short.monte_carlo_hypotest() is None
    assert short.plot_hypo_test().axes[0].get_xlim() == pytest.approx((0.095, 0.205))


def test_numpys_global_seed_fixes_the_toys():
    def run():
        np.random.seed(5)  # noqa: NPY002
        return counting(110, seed=None).monte_carlo_hypotest()

    assert run() == run()


def test_histograms_and_later_changes():
    def filled(weight):
        return hist.Hist.new.Reg(2, 10, 30, label="mass").Weight().fill([15, 25], weight=weight)

    calculator = StatTestCalculator()
    assert calculator.nbins == 0
    calculator.import_data(filled(65), filled(5), filled(50))
    calculator.signal *= 3
    assert (calculator.nbins, calculator.asymptotic_hypotest()) == (2, pytest.approx(2.8661313))
    ratio = calculator.plot_data(delta=0.1, plot_signal=False).axes[1]
    assert (ratio.get_xlim(), ratio.get_xlabel()) == ((10, 30), "mass")
    only_data = StatTestCalculator(data=[3, 4]).plot_data(plot_signal=False, plot_background=False)
    assert not only_data.axes[0].patches


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StatTestCalculator([1, 2], [1]), "background_hist has 1 bins"),
        (lambda: StatTestCalculator([1], [np.nan]), "background_hist, bin 0"),
        (lambda: StatTestCalculator([1]).asymptotic_hypotest(), "no background_hist"),
        (lambda: counting(mode="limit").asymptotic_hypotest(), "mode must"),
        (lambda: counting(method="bayes").monte_carlo_hypotest(), "method must"),
        (lambda: counting().monte_carlo_hypotest("q0"), "test_stat_type must"),
        (lambda: counting(delta=0.1, prior=None).monte_carlo_hypotest(), "prior must"),
        (lambda: counting(delta=[0.1, 0.2]).monte_carlo_hypotest(), "delta has 2"),
        (lambda: counting(delta=-0.1).monte_carlo_hypotest(), "delta is -0.1"),
        (lambda: counting(mode="upper_limits", ul_grid=[0]).monte_carlo_hypotest(), "positive"),
        (lambda: counting().plot_hypo_test(), "run monte_carlo_hypotest"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
