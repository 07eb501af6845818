"""Datasets that are saved with one model and loaded with another."""

import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.io.stored import decode_datasets
from stc_hep.model import spec_of
from tests.bumps import RANGE, add_channel, backgrounds, bump_hunt
from tests.models import counting, everything, lognormal
from tests.reference import ROOT

OLD = ROOT / "tests/data/version_1.data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.data"


def regions(names=("sr", "cr"), edges=(0, 1, 2)):
    builder = stc.ModelBuilder()
    for name in names:
        size = len(edges) - 1
        builder.add_signal("s", stc.Template([5.0] * size, edges=edges), channel=name)
        level = 20.0 if name == "sr" else 90.0
        builder.add_background("b", stc.Template([level] * size, edges=edges), channel=name)
    return builder.build()


@pytest.mark.parametrize("kind", ["frequentist", "hybrid"])
@pytest.mark.parametrize(
    "make", [lambda: everything(), lambda: bump_hunt(unbinned=True, events=40)]
)
def test_toys_keep_their_likelihood(path, make, kind):
    model = make()
    model = (model.build() if hasattr(model, "build") else model).with_data(None)
    toys = list(stc.toy_datasets(model, 3, mu=1, seed=1, kind=kind))
    assert stc.save_datasets(toys, path) == 3
    for toy, loaded in zip(toys, stc.load_datasets(path, model), strict=True):
        assert loaded.nll({"mu": 0.7}) == pytest.approx(toy.nll({"mu": 0.7}), rel=1e-13)
        assert spec_of(loaded).data_label == spec_of(toy).data_label
        assert spec_of(loaded).observables == spec_of(toy).observables


def test_channels_go_by_name_and_may_be_masked(path):
    stc.save_datasets(stc.asimov(regions(), mu=2), path)
    (loaded,) = stc.load_datasets(path, regions(("cr", "sr")).mask("sr"))
    assert loaded.channels == ("cr",)
    data = loaded.unmask().data
    np.testing.assert_allclose([data["sr"], data["cr"]], [[30, 30], [100, 100]])
    stc.save_datasets(loaded, path)
    assert next(stc.load_datasets(path, regions().mask("sr"))).data["cr"] == pytest.approx(100)


def test_events_are_filled_into_the_bins_of_another_function(path):
    source = bump_hunt(unbinned=True)
    stc.save_datasets(source, path)
    (loaded,) = stc.load_datasets(path, bump_hunt("power law", seed=2))
    masses = spec_of(source).channels[0].events.values.ravel()
    assert loaded.data["main"].tolist() == np.histogram(masses, 30, RANGE)[0].tolist()
    stc.save_datasets(loaded, path)
    with pytest.raises(stc.InputError, match="the data are binned"):
        stc.load_datasets(path, source)


def test_a_toy_without_events(path):
    model = bump_hunt(unbinned=True, events=40)
    stc.save_datasets([model.with_data(np.array([])), model], path)
    empty, full = stc.load_datasets(path, model)
    assert (empty.data["main"][0], full.data["main"][0]) == (0, model.data["main"][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ("sr",)}, "channel cr, which the model lacks"),
        ({"names": ("sr", "cr", "vr")}, "no data for the model's channel vr"),
        ({"edges": (0, 1, 2, 3)}, r"2 bin\(s\), but the model has 3"),
        ({"edges": (0, 1.5, 2)}, "edges 0, 1, 2, but the model has 0, 1.5, 2"),
    ],
)
def test_other_channels_or_bins_are_refused(path, options, message):
    stc.save_datasets(stc.asimov(regions()), path)
    with pytest.raises(stc.InputError, match=message):
        stc.load_datasets(path, regions(**options))


def test_other_constraints_get_a_warning(path):
    (toy,) = stc.toy_datasets(lognormal(), 1, seed=1)
    stc.save_datasets(toy, path)
    more = counting(30, 100).add_lognormal("norm", 1.2, processes="b").add_lognormal("lumi", 1.1)
    with pytest.warns(stc.StcWarning, match="constraints on lumi"):
        (loaded,) = stc.load_datasets(path, more.build())
    assert spec_of(loaded).observables == spec_of(toy).observables
    moved = stc.Parameter("norm", 1, constraint=stc.Gaussian(1, 0.1))
    other = counting(30, 100).add_parameter(moved).build()
    with pytest.warns(stc.StcWarning, match="around other values"):
        stc.load_datasets(path, other)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([], "at least one"),
        ([regions()], "no data"),
        ([stc.asimov(regions()), lognormal()], "separate files"),
    ],
)
def test_what_cannot_be_saved(path, models, message):
    with pytest.raises(stc.InputError, match=message):
        stc.save_datasets(models, path)
    assert not path.exists()


def test_counts_take_a_byte_each(path):
    model = counting([1.0] * 200, [20.0] * 200).build()
    stc.save_datasets(stc.toy_datasets(model, 100, seed=1), path)
    assert path.stat().st_size < 200 * 100


def test_version_1_still_opens():
    builder = (
        stc.ModelBuilder().add_signal("s", [2, 8], channel="sr").add_data([0, 0], channel="sr")
    )
    builder.add_background("b", [50, 20], channel="sr").add_lognormal("norm", 1.1, processes="b")
    model = add_channel(builder, backgrounds()["exponential"], "peak", True, 5).build()
    first, _ = stc.load_datasets(OLD, model)
    assert {name: x.tolist() for name, x in first.data.items()} == {"sr": [28, 18], "peak": [32]}
    assert spec_of(first).observables["norm"] == pytest.approx(-3.56880142)
    assert spec_of(first).channels[1].events.values[0, 0, 0] == pytest.approx(125.20471)


def edited(change):
    stream = io.BytesIO()
    with zipfile.ZipFile(OLD) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            contents = old.read(name)
            if name.endswith(".json"):
                change(about := json.loads(contents))
                contents = json.dumps(about)
            new.writestr(name, contents)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda about: about.update(version=2), "Upgrade"),
        (lambda about: about.update(labels=["one"]), "damaged"),
        (lambda about: about["channels"]["sr"].update(bins=10**12), "damaged"),
        (lambda about: about["channels"]["peak"].update(axes={}), "damaged"),
        (lambda about: about["observables"].update(type="|O"), "damaged"),
        (lambda about: about.pop("constraints"), "damaged"),
    ],
)
def test_edited_files_are_refused(change, message):
    with pytest.raises(stc.InputError, match=message):
        decode_datasets(edited(change), "file")


@settings(max_examples=100, derandomize=True)
@given(st.integers(0, OLD.stat().st_size - 1), st.integers(0, 255))
def test_damage_is_refused_or_harmless(place, byte):
    contents = bytearray(OLD.read_bytes())
    whole = decode_datasets(bytes(contents), "file")
    contents[place] = byte
    try:
        found = decode_datasets(bytes(contents), "file")
    except stc.InputError:
        return
    assert (found.observables == whole.observables).all()
    assert (found.channels["sr"].counts == whole.channels["sr"].counts).all()
