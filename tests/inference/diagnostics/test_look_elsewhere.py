import json

import numpy as np
import pytest
from scipy.special import ndtr

import stc_hep as stc
from stc_hep.cli import main


def independent(count, excess, background=1e5, nuisance=False):
    """Each mass has its signal in one of the same channels. The second has the excess."""
    models = {}
    for mass in range(count):
        builder = stc.ModelBuilder().add_signal("s", background**0.5, channel=f"c{mass}")
        for at in sorted(range(count), key=lambda at: at != mass):
            builder.add_background("b", background, channel=f"c{at}")
            builder.add_data(
                background + round(excess * background**0.5) * (at == 1), channel=f"c{at}"
            )
            if nuisance:
                builder.add_normal(f"n{at}", background**-0.5, processes="b", channels=f"c{at}")
        models[100.0 + mass] = builder.build()
    return models


@pytest.mark.parametrize(("count", "nuisance"), [(2, False), (6, False), (4, True)])
def test_independent_masses_multiply_their_probabilities(count, nuisance):
    scan = stc.mass_scan(independent(count, 2.5, nuisance=nuisance), global_toys=20_000, seed=1)
    found, local = scan.global_significance, scan.significances[1].p_value
    assert (found.mass, found.local_p_value) == (101, pytest.approx(local))
    assert local == pytest.approx(ndtr(-2.5 / (1 + nuisance) ** 0.5), rel=0.03)
    assert found.p_value == pytest.approx(1 - (1 - local) ** count, abs=3 * found.p_value_error)
    # An upcrossing of one sigma is a mass below it, followed by one above.
    assert found.upcrossings == pytest.approx((count - 1) * ndtr(1) * ndtr(-1), rel=0.05)
    fall = np.exp(-(found.local_z**2 - 1) / 2)
    assert found.gross_vitells_p_value == pytest.approx(local + found.upcrossings * fall)
    assert found.gross_vitells_p_value > found.p_value


def test_masses_that_are_alike_cost_nothing_and_the_result_is_kept(tmp_path):
    model = independent(2, 2)[101]
    scan = stc.mass_scan({1: model, 2: model, 3: model}, global_toys=20_000, seed=2)
    found = scan.global_significance
    assert found.p_value == pytest.approx(found.local_p_value, abs=3 * found.p_value_error)
    assert found.upcrossings == 0
    stc.save_result(scan, tmp_path / "scan.json")
    assert str(stc.load_result(tmp_path / "scan.json")) == str(scan)


def test_a_large_excess_gives_a_bound():
    with pytest.warns(stc.StcWarning, match="Gross-Vitells"):
        found = stc.mass_scan(independent(3, 6), global_toys=200, seed=1).global_significance
    assert found.is_bound
    assert 5.5 < found.gross_vitells_z < 5.83  # Three independent masses have 5.82.


def test_masses_must_share_their_data():
    def counting(events, control=20):
        builder = stc.ModelBuilder().add_signal("s", 5).add_background("b", 20).add_data(events)
        return builder.add_control_region("cr", control, processes="b").build()

    for other, options, message in (
        (counting(26), {}, "masses 1 and 2 have different data in channel 'main'"),
        (counting(25, 30), {}, "different auxiliary measurements of 'cr'"),
        (independent(2, 1)[100], {}, "same channels"),
        (counting(25), {"blind": True}, "not blind"),
    ):
        with pytest.raises(stc.InputError, match=message):
            stc.mass_scan({1: counting(25), 2: other}, global_toys=100, **options)


def test_the_command_gives_cross_sections_and_the_excluded_range(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for mass, signal in ((200, 42), (300, 10.5)):
        builder = stc.ModelBuilder().add_signal("s", signal).add_background("b", 100)
        stc.write_datacard(builder.add_data(100).build(), f"{mass}.txt")
    (tmp_path / "theory.csv").write_text("# mass, pb\n200, 4\n300, 1\n")
    words = "mass-scan 200=200.txt 300=300.txt --cross-sections theory.csv --json --plot a.svg"
    assert main([*words.split(), "--global-toys", "100", "--seed", "1"]) == 0
    found = json.loads(capsys.readouterr().out)
    low, high = (np.log(limit["observed"]) for limit in found["limits"])
    assert found["excluded"]["observed"] == [[200, pytest.approx(200 + 100 * low / (low - high))]]
    assert found["global_significance"]["p_value"] == 1
    assert "Excluded: 200" in (tmp_path / "a.svg").read_text()
    assert main([*words.split(), "--theory", "0.2=4,0.3=1"]) == 2
    assert "which miss those of the scan" in capsys.readouterr().err
