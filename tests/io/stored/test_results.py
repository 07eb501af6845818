import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.io.stored._results import encode
from tests.models import card, lognormal
from tests.reference import ROOT


def orders():
    builder = stc.ModelBuilder().add_signal("s", [1, 1]).add_background("b", [100, 100])
    return [builder.add_data([105, 98]).build(), builder.add_factor("norm").build()]


TOYS = stc.Toys(5000, seed=1)
CALCULATIONS = {
    "fit": stc.fit,
    "significance": lambda m: stc.significance(m, method=stc.Toys(5000, seed=1, importance=True)),
    "hypotest": lambda m: stc.hypotest(m, method=TOYS),
    "limit": lambda m: stc.upper_limit(m, method=TOYS),
    "scan": lambda m: stc.likelihood_scan(m, points=3),
    "impacts": stc.impacts,
    "breakdown": stc.uncertainty_breakdown,
    "yields": stc.yields,
    "goodness": stc.goodness_of_fit,
    "interval": lambda m: stc.feldman_cousins(m, method=stc.Toys(500, seed=1)),
    "mass": lambda m: stc.mass_scan({125: m}, blind=True),
    "bias": lambda m: stc.bias_study(m, m, toys=20, seed=1),
    "order": lambda m: stc.f_test(orders(), toys=20, seed=1),
    "cut": lambda m: stc.best_cut(np.linspace(0, 1, 200), np.arange(200) % 3 == 0),
}


@pytest.mark.parametrize("name", CALCULATIONS)
def test_every_result_comes_back_whole(tmp_path, name):
    result = CALCULATIONS[name](lognormal())
    stc.save_result(result, tmp_path / "r.json")
    loaded = stc.load_result(tmp_path / "r.json")
    assert type(loaded) is type(result)
    assert encode(loaded) == encode(result)
    assert str(loaded) == str(result)
    assert "<table>" in loaded._repr_html_()


def test_version_1_opens():
    result = stc.load_result(ROOT / "tests/data/version_1.json")
    assert result.observed == pytest.approx(0.9323285, rel=1e-5)
    assert result.model_hash == card("hard/few_events").digest
    assert (result.version, result.method) == ("0.1.0", "asymptotic")


def test_a_newer_version_is_named(tmp_path):
    (tmp_path / "r.json").write_text('{"format": "stc-hep result", "version": 99}')
    with pytest.raises(stc.InputError, match=r"version 99.*Upgrade"):
        stc.load_result(tmp_path / "r.json")


KEYS = st.sampled_from(["$type", "$array", "$doubles", "$pairs", "$float", "shape", "mu", "values"])
LEAVES = (
    st.none() | st.integers() | st.sampled_from(["ToyDistribution", "Result", "os.system", "x"])
)


@given(st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner)))
def test_any_other_content_is_our_own_error(tmp_path, content):
    document = {"format": "stc-hep result", "version": 1, "result": content}
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(stc.InputError, match=r"r\.json"):
        stc.load_result(tmp_path / "r.json")
