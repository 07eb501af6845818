import json
from contextlib import suppress

import hist
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st
from pyhf.writexml import writexml

import stc_hep as stc
from stc_hep.cli import main
from tests.reference import ROOT, SHARED

TOP = """<!-- As ROOT's PrintXML writes it. &unread; -->
<!DOCTYPE Combination  SYSTEM 'HistFactorySchema.dtd'>
<Combination OutputFilePrefix="out" >
<Function Name="f" Expression="1+0.5*k*k" Dependents="k[1,0,3]" />
  <Input>./config/sr.xml</Input>
  <Measurement Name="meas" Lumi="2" LumiRelErr="0.04" ExportOnly="True"  >
    <POI>mu</POI>
    <ParamSetting Const="True" Val="0.5">alpha_fixed</ParamSetting>
    <ConstraintTerm Type="NoSyst" RelativeUncertainty="1">free</ConstraintTerm>
  </Measurement>
</Combination>
"""
CHANNEL = """<!DOCTYPE Channel  SYSTEM 'HistFactorySchema.dtd'>
<Channel Name="sr" InputFile="data/h.root" HistoPath="sr/">
  <Data HistoName="data" />
  <StatErrorConfig RelErrorThreshold="0.05" ConstraintType="Poisson" />
  <Sample Name="sig" HistoName="sig">
    <OverallSys Name="lumi" High="1.1" Low="0.9" />
    <NormFactor Name="mu" Val="1" High="20" Low="0" />
  </Sample>
  <Sample Name="top" HistoName="top" NormalizeByTheory="True">
    <StatError Activate="True" InputFile="" HistoName="" HistoPath="" />
    <OverallSys Name="fixed" High="1.1" Low="0.8" />
    <HistoSys Name="jes" HistoNameLow="topD" HistoNameHigh="topU" />
  </Sample>
  <Sample Name="qcd" HistoName="qcd" NormalizeByTheory="False">
    <OverallSys Name="free" High="1.2" Low="0.8" />
    <ShapeSys Name="qs" HistoName="rel" />
  </Sample>
  <Sample Name="w" HistoName="w">
    <NormFactor Name="f" Val="1" High="10" Low="0" />
    <ShapeSys Name="ws" HistoName="rel2" ConstraintType="Poisson" />
  </Sample>
</Channel>
"""
HISTOGRAMS = {
    "data": [130, 75, 40],
    "sig": [1, 4, 6],
    "top": [40, 20, 8],
    "topU": [44, 21, 8],
    "topD": [37, 19.5, 7],
    "qcd": [20, 10, 5],
    "w": [5, 4, 3],
    "short": [1, 2],
    "rel": [0.1, 0.2, 0.3],
    "rel2": [0.3, 0.2, 0.1],
}
ROOT_NLL = {
    "jes": (0.3, 0.330979),
    "lumi": (0.3, 0.130695),
    "qs[0]": (1.1, 0.873820),
    "qs[1]": (1.1, 0.322147),
    "staterror_sr[1]": (1.1, 0.934510),
    "staterror_sr[2]": (1.1, 0.435600),
    "ws[0]": (1.1, 0.180411),
    "ws[2]": (1.1, 0.624115),
    "k": (1.1, 0.272951),
    "mu": (1.1, 0.299814),
}
"""A value of each parameter, and the rise of the NLL in the workspace that ROOT 6.40 builds."""


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("xml")
    (folder / "config").mkdir()
    (folder / "data").mkdir()
    with uproot.recreate(folder / "data/h.root") as file:
        for name, values in HISTOGRAMS.items():
            made = hist.Hist.new.Reg(len(values), 0, 300, label="m (GeV)").Weight()
            made[...] = list(zip(values, [1, 4, 2.25], strict=False))
            file[f"sr/{name}"] = made

    def written(*changes):
        for name, text in (("top", TOP), ("sr", CHANNEL)):
            for old, new in changes:
                text = text.replace(old, new)
            (folder / f"config/{name}.xml").write_text(text, errors="replace")
        return folder / "config/top.xml"

    return written


def test_the_likelihood_is_that_of_root(write):
    with pytest.warns(stc.StcWarning, match=r"Lumi = 2 also multiplies.*qcd"):
        model = stc.read_histfactory(write())
    for name, (value, rise) in ROOT_NLL.items():
        assert model.nll({name: value}) - model.nll() == pytest.approx(rise, abs=1e-5), name
    assert model.expected({"Lumi": 0})["sr"].tolist() == pytest.approx([40, 20, 10])
    theory = stc.read_histfactory(write(('Theory="False"', 'Theory="True"')))
    assert theory.nll({"Lumi": 2.2}) - theory.nll() == pytest.approx(6.923859, abs=1e-5)
    assert set(model.frozen) == {"fixed", "staterror_sr[0]"}
    assert model.parameters["free"].constraint is None
    channel = stc.yields(model).channels["sr"]
    assert (channel.label, channel.edges.tolist()) == ("m (GeV)", [0, 100, 200, 300])


@pytest.mark.parametrize("name", ["counting", "six_bins", "shapes", "four_top"])
def test_what_pyhf_writes_gives_its_recorded_likelihood(name, tmp_path, monkeypatch, capsys):
    folder = SHARED / "histfactory" if name == "four_top" else ROOT / "validation/workspaces"
    if not folder.is_dir():
        pytest.skip("no reference material beside the checkout")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config").mkdir()
    spec, answers = (json.loads((folder / f"{name}{x}.json").read_text()) for x in ("", ".pyhf"))
    (tmp_path / "top.xml").write_bytes(writexml(spec, "config", ".", "fit"))
    assert main(["hypotest", "top.xml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cls"] == pytest.approx(answers["cls_at_1"], 0.005)


def test_a_strength_may_act_through_a_function_and_single_bins_may_be_fixed(write):
    changes = ("<POI>mu", "<POI>k mu"), ('Val="0.5">alpha_fixed', ">gamma_ws_bin_1 gamma_qs Lumi")
    model = stc.read_histfactory(write(*changes))
    assert model.pois == ("k", "mu")
    assert stc.yields(model).channels["sr"].signals == ("w",)
    assert set(model.frozen) == {"Lumi", "ws[1]", "qs[0]", "qs[1]", "qs[2]", "staterror_sr[0]"}


def test_files_that_have_moved_are_found_and_data_may_be_missing(write):
    changes = ("./config/", "/gone/run/config/"), ('HistoName="data"', 'HistoName=""')
    with pytest.warns(stc.StcWarning, match="does not exist, so"):
        assert not stc.read_histfactory(write(*changes)).has_data


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SYSTEM 'HistFactorySchema.dtd'", '[<!ENTITY a SYSTEM "a.txt">]', "line 2: XML entities"),
        ('High="1.2"', 'High="1&zero;.2"', "line 15: XML entities"),
        ("./config/sr.xml", "https://localhost/sr.xml", "not a local file"),
        ("./config/sr.xml", "absent.xml", "line 5: the file 'absent.xml' is not"),
        ("./config/sr.xml", "top.xml", "must hold a <Channel>"),
        ('High="1.2"', 'High="1,2"', "line 15, <OverallSys>: High must be a finite number"),
        ('High="1.2"', 'Hihg="1.2"', "no attribute 'Hihg'"),
        ("<HistoSys", "<HistoFactor", "line 12, <HistoFactor>: this cannot stand"),
        ("topU", "topUp", "line 12.*has no 'sr/+topUp'"),
        ("topU", "short", "has 2 bins, but its sample 3"),
        ("NoSyst", "Gamma", "Gamma constraints are not supported"),
        ("</Sample>", "", "not valid XML"),
        ("k[1,0,3]", "k[1,0", "write the Dependents"),
    ],
)
def test_mistakes_are_named(write, old, new, message):
    with pytest.raises(stc.InputError, match=message):
        stc.read_histfactory(write((old, new)))


@given(
    st.sampled_from(sorted(set((TOP + CHANNEL).split('"')))), st.text("01-.e[], <mu", max_size=5)
)
def test_any_change_gives_a_model_or_our_error(write, old, new):
    with suppress(stc.InputError):
        assert stc.read_histfactory(write((f'"{old}"', f'"{new}"'))).channels
