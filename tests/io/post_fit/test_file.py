import json

import numpy as np
import pytest
import uproot

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.common import InputError
from stc_hep.io.roofit.results import read_fit_result, read_variables
from stc_hep.io.root import RootFile
from tests.reference import ANALYSIS


def test_sampled_errors_follow_the_exact_moments_of_a_lognormal(tmp_path):
    builder = stc.ModelBuilder().add_signal("sig", [1, 2]).add_background("bkg", [100, 50])
    model = builder.add_lognormal("norm", 1.3, processes="bkg").add_data([0, 0]).build()
    stc.write_fit_diagnostics(
        model, tmp_path / "a.root", overall=True, draws=100_000, blind=True, seed=1
    )
    w, bkg = np.exp(np.log(1.3) ** 2), np.array([100, 50])
    with uproot.open(tmp_path / "a.root") as file:
        shapes = file["shapes_prefit"]
        assert shapes["main/data"].values()[1] == pytest.approx([101, 52])
        around_nominal = (w**2 - 2 * w**0.5 + 1) * np.outer(bkg, bkg)
        assert shapes["main/total_covar"].values() == pytest.approx(around_nominal, rel=0.02)
        assert shapes["overall_total_M1"].values() == pytest.approx(
            w**0.5 * bkg + [1, 2], rel=0.003
        )
        third = w**1.5 * (w - 1) ** 2 * (w + 2) * bkg**3
        assert shapes["overall_total_M3"].values() == pytest.approx(third, rel=0.08)


def test_a_masked_channel_keeps_its_mc_statistics(tmp_path):
    builder = stc.ModelBuilder().add_signal("sig", 10, channel="a").add_data(30, channel="a")
    builder = builder.add_background("bkg", 20, channel="a").add_data(7, channel="b")
    builder = builder.add_background("bkg", stc.Template([200], [100]), channel="b")
    model = builder.add_mc_stats(channels="b").build().mask("b")
    stc.write_fit_diagnostics(model, tmp_path / "a.root", seed=1)
    with RootFile(tmp_path / "a.root") as file:
        norms = {v.name: v for v in read_variables(file, "norm_fit_s")}
        assert read_fit_result(file, "fit_b").covariance == pytest.approx(np.ones((1, 1)))
        assert file.get("shapes_fit_b/b/data").values()[1].tolist() == [7]
    assert (norms["b/total"].value, norms["b/total"].error) == pytest.approx((200, 10), rel=0.05)


@pytest.mark.parametrize(("name", "message"), [("total", "own histogram"), ("a;1", "cannot hold")])
def test_a_name_that_would_hide_a_histogram_is_refused(tmp_path, name, message):
    model = stc.ModelBuilder().add_signal("sig", 3).add_background(name, 10).build()
    with pytest.raises(InputError, match=message):
        stc.write_fit_diagnostics(model, tmp_path / "a.root")
    assert not list(tmp_path.iterdir())


def test_the_command_gives_a_counting_card_histograms(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["fit-diagnostics", str(ANALYSIS / "counting.txt"), "--json", "--seed", "4"]) == 0
    assert json.loads(capsys.readouterr().out)["seed"] == 4
    with uproot.open("fitDiagnostics.root") as file:
        assert file["shapes_prefit/a/total"].values() == pytest.approx([2.5 + 6.2])
