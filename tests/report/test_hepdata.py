import socket
from dataclasses import replace

import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator

import stc_hep as stc
from tests.models import counting


def columns(path):
    table = yaml.safe_load(path.read_text())
    return [own["values"] for kind in ("in", "") for own in table[f"{kind}dependent_variables"]]


def test_a_submission_holds_the_numbers_and_is_valid_offline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(socket, "socket")
    builder = stc.ModelBuilder()
    for name in ("../a/b", "../A/B", "x" * 100):
        top = stc.Template([50, 20, 0], edges=[0, 10, 30, float("inf")], label="m (GeV)")
        builder.add_signal("s", [2, 8, 1], channel=name).add_background("<top>", top, channel=name)
        builder.add_data([55, 30, 0], channel=name)
    model = builder.add_lognormal("2016-2018", 1.1, processes="<top>").build()
    scan = stc.mass_scan({mass: counting(mass / 10, 100, 110).build() for mass in (200, 300)})
    results = [scan, stc.fit(model), stc.yields(model), stc.likelihood_scan(model, points=5)]
    archive = stc.write_hepdata(results, "out", scale={200: 4, 300: 0.5}, energy=13.6)
    for what in ({"archive": str(archive)}, {"directory": "out"}):
        assert FullSubmissionValidator(autoload_remote_schemas=False).validate(**what)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "out.tar.gz"]
    folder = tmp_path / "out"
    assert len(list(folder.glob("pre-fit_yields*.yaml"))) == 3
    masses, observed, expected = columns(folder / "limits_against_mass.yaml")
    limit = scan.limits[1]
    assert (masses[1]["value"], observed[1]["value"]) == (300, pytest.approx(limit.observed / 2))
    band = expected[1]["errors"][1]["asymerror"]
    ends = [expected[1]["value"] + band[side] for side in ("minus", "plus")]
    assert ends == pytest.approx([limit.expected[0] / 2, limit.expected[4] / 2], rel=1e-5)
    values = [own["value"] for own in columns(folder / "correlations.yaml")[2]]
    assert values == pytest.approx(results[1].correlation.ravel(), abs=1e-4)
    values = [own["value"] for own in columns(folder / "likelihood_scan_mu.yaml")[1]]
    assert values == pytest.approx(2 * results[3].delta_nll, rel=1e-5)


def test_other_results_are_refused(tmp_path):
    with pytest.raises(stc.InputError, match="HEPData tables are made of"):
        stc.write_hepdata(stc.significance(counting(3, 9).build()), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_missing_edge_of_the_band_is_no_error_of_zero(tmp_path):
    limit = replace(stc.upper_limit(counting(3, 9).build()), expected=(None, 2.0, 3.0, 4.0, 5.0))
    stc.write_hepdata(limit, tmp_path / "out")
    found = columns(tmp_path / "out" / "upper_limit.yaml")[-5:]
    assert found == [[{"value": value}] for value in ("-", 2, 3, 4, 5)]
