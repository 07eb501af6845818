"""Workspaces that probably mean something else are read as in pyhf, with a warning."""

import warnings

import pytest

import stc_hep as stc
from tests.io.histfactory.test_reader import OWN, modifier, sample
from tests.reference import ROOT

SIGNAL = sample("sig", [5.0, 9.0], modifier("mu", "normfactor"))


def workspace(*modifiers, settings=(), control=("top", [200.0]), **changes):
    config = {"poi": "mu", "parameters": list(settings)}
    return {
        "channels": [
            {"name": "sr", "samples": [SIGNAL, sample("top", [50.0, 20.0], *modifiers)]},
            {"name": "cr", "samples": [sample(*control)]},
        ],
        "observations": [{"name": "cr", "data": [190]}, {"name": "sr", "data": [53, 25]}],
        "measurements": [{"name": "search", "config": config}],
    } | changes


def lumi(sigma):
    settings = [{"name": "lumi", "auxdata": [1.0], "sigmas": [sigma]}]
    return workspace(modifier("lumi", "lumi"), settings=settings)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (workspace(modifier("x", "normsys", {"lo": 0.05, "hi": 0.05})), "'x'.*0.95 and 1.05"),
        (workspace(modifier("x", "normsys", {"lo": 5, "hi": 5})), "'x'.*0.95 and 1.05"),
        (
            workspace(modifier("x", "histosys", {"lo_data": [-3, -1], "hi_data": [4, 1]})),
            "'x'.*varied yields",
        ),
        (workspace(modifier("x", "shapesys", [3, -2])), "bin 1 is negative"),
        (lumi(1.7), "not in percent"),
        (workspace(control=("sig", [200.0])), "'cr', sample 'sig'.*some channels only"),
        (workspace(channels=workspace()["channels"][:1]), "observation 'cr'.*ignored"),
        (workspace(parameters=[{"name": "mu", "inits": [2]}]), "parameters.*ignored"),
    ],
)
def test_a_likely_slip_is_named(spec, message):
    with pytest.warns(stc.StcWarning, match=message):
        stc.read_histfactory(spec)


def test_sound_workspaces_are_quiet():
    with warnings.catch_warnings(action="error"):
        assert stc.read_histfactory(lumi(0.017)).data["sr"].tolist() == [53, 25]
        removal = [{"op": "remove", "path": "/channels/1"}]
        assert stc.read_histfactory(workspace(), patch=removal).channels == ("sr",)
        for name in OWN:
            stc.read_histfactory(ROOT / "validation" / "workspaces" / f"{name}.json")


def test_a_patch_set_without_digests():
    patches = {"metadata": {"digests": {}}, "patches": [{"metadata": {"name": "a"}, "patch": []}]}
    with pytest.warns(stc.StcWarning, match="another workspace"):
        stc.read_histfactory(workspace(), patchset=patches)


def test_expected_background_is_not_taken_for_data_in_silence(tmp_path):
    model = stc.ModelBuilder().add_signal("sig", 3).add_background("bkg", 40).build()
    stc.write_histfactory(model, tmp_path / "ws.json")
    with pytest.warns(stc.StcWarning, match="only the expected background"):
        stc.read_histfactory(tmp_path / "ws.json")
