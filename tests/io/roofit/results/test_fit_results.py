import math

import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.common import InputError
from stc_hep.io.roofit.results import (
    RooFitResult,
    Variable,
    read_fit_result,
    read_variables,
    stored_fit,
    stored_variables,
    write_fit_result,
)
from stc_hep.io.root import RootFile, graph, histogram, new_root_file, wide_tree, write_objects
from tests.reference import ROOT

DATA = ROOT / "tests" / "data"


def example_objects():
    """What fit_result_version_1.root holds. ROOT 6.14 and 6.40 read these numbers back from it."""
    r = Variable("r", 1.5, 0.5, -3, 8, sides=(0.25, 0.75), ranges={"err68": (1.25, 2.25)})
    final, frozen = (r, Variable("jes", -0.5, 0.25)), Variable("lumi", 1, is_constant=True)
    fit = RooFitResult(final, final, (frozen,), np.array([[0.25, 0], [0, 0.0625]]), 4.0, 0.125)
    edges, values = np.array([0.0, 1, 3]), np.array([2.0, 5])
    return {
        "fit_s": stored_fit("fit_s", fit),
        "set": stored_variables("set", final),
        "uneven": histogram("uneven", "", edges, values, values / 2, axis="x"),
        "matrix": histogram("matrix", "", edges, np.diag(values), labels="ab", precision="D"),
        "graph": graph("graph", "", values, values, [values] * 4),
        "tree": wide_tree("tree", {"n": np.array([0, -1], np.int32), "x": values}),
    }


def test_the_bytes_are_those_that_root_was_seen_to_read(tmp_path):
    with new_root_file(tmp_path / "new.root") as file:
        write_objects(file, example_objects())
    with (
        RootFile(tmp_path / "new.root") as new,
        RootFile(DATA / "fit_result_version_1.root") as old,
    ):
        assert [new.record(name) for name in old.classes] == [old.record(n) for n in old.classes]
        assert read_fit_result(old, "fit_s").final[0].sides == (0.25, 0.75)
    with uproot.open(tmp_path / "new.root") as file:
        assert file["tree"].arrays(library="np")["n"].tolist() == [0, -1]
        assert file["uneven"].errors().tolist() == [1, 2.5]
        assert file["matrix"].axis(1).labels() == ["a", "b"]
        ours = file.file.streamers
    with uproot.open(DATA / "combine_fit_diagnostics.root") as file:
        for name in ("RooFitResult", "RooRangeBinning", "TUUID", "TVectorT<double>"):
            mine, theirs = (
                [(e.name, e.typename, e.member("fType")) for e in info.elements]
                for (info,) in (ours[name].values(), file.file.streamers[name].values())
            )
            assert mine == theirs


def test_combines_fit_reads_as_root_prints_it():
    with RootFile(DATA / "combine_fit_diagnostics.root") as file:
        fit, before = read_fit_result(file, "fit_s"), read_variables(file, "nuisances_prefit")
        with pytest.raises(InputError, match="is a TTree, not a RooFitResult"):
            read_fit_result(file, "tree_fit_b")
    r = fit.final[12]
    assert (r.name, r.low, r.high, fit.quality) == ("r", -3, 8, 3)
    assert [r.value, r.error, *r.sides] == pytest.approx([1.3023, 0.5083, 0.4907, 0.5300], abs=1e-4)
    assert fit.correlation[12, 3] == pytest.approx(-0.27, abs=0.005)
    assert before[1] == Variable("jes", 0, 1, -math.inf, math.inf)


@given(
    st.lists(st.tuples(st.text(max_size=300), st.floats(-1e20, 1e20)), max_size=4), st.booleans()
)
def test_variables_survive_writing(tmp_path, pairs, is_constant):
    variables = tuple(Variable(name, x, abs(x), is_constant=is_constant) for name, x in pairs)
    root = np.random.default_rng(0).normal(size=(len(pairs),) * 2)
    fit = RooFitResult(variables, (), variables, root @ root.T)
    with new_root_file(tmp_path / "a.root") as file:
        write_objects(file, {"fit": stored_fit("fit", fit)})
    with RootFile(tmp_path / "a.root") as file:
        found = read_fit_result(file, "fit")
    assert found.final == found.constant == variables
    assert found.covariance == pytest.approx(fit.covariance)


def test_a_strength_on_its_bound_stays_among_the_floating_parameters(tmp_path):
    builder = stc.ModelBuilder().add_signal("sig", 10).add_background("bkg", 100).add_data(80)
    builder = builder.add_lognormal("norm", 1.1, processes="bkg").add_lognormal("lumi", 1.02)
    model = builder.build().freeze({"lumi": 0.5})
    with new_root_file(tmp_path / "a.root") as file:
        write_fit_result(file, "fit_mdf", model, fit := stc.fit(model))
    with RootFile(tmp_path / "a.root") as file:
        found = read_fit_result(file, "fit_mdf")
    assert [(v.name, v.value) for v in found.final] == list(fit.values.items())
    assert found.final[0].error == fit.mu_interval[1]
    assert np.linalg.eigvalsh(found.covariance).min() > 0
    assert {v.name: v.value for v in found.constant} == {"lumi": 0.5, "norm_In": 0, "lumi_In": 0}
