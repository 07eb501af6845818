import numpy as np
import pytest
from matplotlib import pyplot

import stc_hep as stc
from stc_hep.inference import diagnose, fit_datasets
from stc_hep.inference.analysis import ONE_SIGMA
from stc_hep.model import likelihood_of, with_dataset


def regions():
    builder = stc.ModelBuilder().add_signal("sig", 10, channel="sr").add_data(35, channel="sr")
    builder = builder.add_background("top", stc.Template([20], [9]), channel="sr")
    builder = builder.add_background("rare", stc.Template([5], [0]), channel="sr")
    builder = builder.add_background("top", stc.Template([400], [0]), channel="cr")
    builder = builder.add_data(500, channel="cr").add_factor("k", processes="top")
    builder = builder.add_normal("xs", 0.2, processes="rare").add_factor("own", processes="rare")
    return builder.add_mc_stats(channels="sr").build().freeze({"mu": 0})


def test_a_masked_channel_is_predicted_with_all_its_uncertainties(tmp_path):
    result = stc.yields(regions().mask("sr"), postfit=True)
    stc.save_result(result, tmp_path / "a.json")
    sr = stc.load_result(tmp_path / "a.json").channels["sr"]
    assert (list(result.channels), sr.is_masked, sr.data.tolist()) == (["sr", "cr"], True, [35])
    assert sr.total == pytest.approx([20 * 1.25 + 5], rel=1e-4)
    # The control region's count, the MC statistics and the cross section of the rare process.
    assert sr.total_error**2 == pytest.approx([25**2 / 500 + 9 * 1.25**2 + 1], rel=1e-3)
    assert any("Only masked channels depend on own" in text for text in result.warnings)


def test_a_masked_channel_without_data_is_drawn_beside_the_others():
    result = stc.yields(regions().mask("sr").with_data({"cr": 300}), postfit=True)
    axes = stc.plot.stack(result).axes
    assert [text.get_text() for text in axes[1].get_xticklabels()] == ["sr (masked)", "cr"]
    assert axes[0].containers[0][0].get_xydata().tolist() == [[1.5, 300]]
    pyplot.close("all")


def test_a_strength_on_its_bound_keeps_its_correlations():
    builder = stc.ModelBuilder().add_signal("sig", 100).add_background("bkg", 10_000)
    model = builder.add_normal("norm", 0.02, processes="bkg").add_data(9999).build()
    result = diagnose(model, [ONE_SIGMA]).result
    assert result.mu_hat == 0
    assert np.sqrt(np.diag(result.covariance)) == pytest.approx([5**0.5, 1], rel=0.02)
    assert result.correlation[0, 1] == pytest.approx(-2 / 5**0.5, abs=0.01)


def test_toys_fitted_together_agree_with_single_fits():
    builder = stc.ModelBuilder().add_signal("sig", [1, 6])
    builder = builder.add_background("bkg", stc.Template([30, 6], [4, 1])).add_mc_stats()
    model = builder.add_lognormal("norm", 1.2, processes="bkg").build().bound({"mu": (0.4, 1.4)})
    own = likelihood_of(model)
    data = own.draw(own.start, 12, np.random.default_rng(3), "frequentist")
    fixed, free = fit_datasets(model, data, 0.4, [0.68, 0.95])
    assert {0.4, 1.4} < set(free.theta[0])
    for at in range(12):
        toy = with_dataset(model, data.take([at]), "toy")
        narrow, wide = stc.fit(toy, cl=0.68), stc.fit(toy, cl=0.95)
        assert free.theta[:, at] == pytest.approx([narrow.values[n] for n in own.names], abs=0.005)
        ends = free.theta[0, at] + free.errors[1:, at] * [-1, 1, -1, 1]
        assert ends == pytest.approx([*narrow.mu_interval, *wide.mu_interval], abs=0.003)
        if 0.55 < narrow.mu_hat < 1.25:
            assert free.errors[0, at] == pytest.approx(narrow.parameters["mu"].error, rel=0.01)
        assert fixed.nll[at] == pytest.approx(stc.fit(toy.freeze({"mu": 0.4})).nll, abs=1e-4)
