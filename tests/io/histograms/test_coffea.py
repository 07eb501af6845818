import runpy

import pytest
import uproot

import stc_hep as stc
from tests.io.events.test_filling import NANOAOD
from tests.reference import ROOT


def test_a_processor_on_nanoaod_reaches_a_limit_and_a_plot(shared, tmp_path):
    path = str(shared / "ntuples" / NANOAOD)
    example = runpy.run_path(str(ROOT / "examples" / "coffea_processor.py"))
    output = example["run"]({name: [path] for name in ("signal", "ttbar", "data")})

    model = stc.from_histograms(
        output["pt"], signal="signal", background="ttbar", data="data", rebin=[0, 30, 60, 360],
        luminosity=1, cross_sections={"signal": 20, "ttbar": 200}, sum_of_weights=output["sumw"],
        flow="fold", background_uncertainty=0.2, mc_stats=True,
    )  # fmt: skip
    limit = stc.upper_limit(model)
    stc.plot.stack(stc.yields(model, postfit=True)).savefig(tmp_path / "postfit.png")

    with uproot.open(path) as file:
        jets, weights = (file["Events"][key].array(library="np") for key in ("nJet", "genWeight"))
    expected = 200 * weights[jets >= 3].sum(dtype=float) / weights.sum(dtype=float)
    assert model.expected({"mu": 0})["many_jets"].sum() == pytest.approx(expected)
    assert model.data["many_jets"].sum() == (jets >= 3).sum()
    assert "jes" in model.parameters
    assert stc.hypotest(model, limit.observed).cls == pytest.approx(0.05, rel=0.01)
    assert (tmp_path / "postfit.png").stat().st_size > 10_000
