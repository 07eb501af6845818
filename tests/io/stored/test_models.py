"""A saved model is the same model, and a file that is not sound is refused."""

import io
import json
import zipfile

import hist
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep import shapes
from stc_hep.cli import main
from stc_hep.io.stored._models import _unpack
from stc_hep.model import likelihood_of
from tests.bumps import backgrounds, bump_hunt
from tests.models import counting, everything, lognormal
from tests.reference import CARDS, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::stc_hep.StcWarning")
DATA = ROOT / "tests" / "data"


def reloaded(model, folder):
    stc.save_model(model, folder / "model.stc")
    return stc.load_model(folder / "model.stc")


def assert_same(model, other):
    assert (type(other), other.digest) == (type(model), model.digest)
    free = model.parameters.items()
    for shift in (0, 0.003):
        values = {name: min(p.start + shift * (abs(p.start) or 9), p.high) for name, p in free}
        assert other.nll(values) == model.nll(values)
    assert likelihood_of(other).names == likelihood_of(model).names


CHANGES = {
    "asimov": lambda m: stc.asimov(m, mu=1),
    "toy": lambda m: next(iter(stc.toy_datasets(m, 1, mu=1, seed=3))),
    "no data": lambda m: m.with_data(None),
    "frozen": lambda m: m.freeze({"lumi": 0.5}).bound({m.poi: (-1, 7)}),
    "mask": lambda m: m.mask(m.channels[1:]),
    "scales": lambda m: m.with_scales({"[sH]*": "1 + c^2"}, stc.Parameter("c", 0.5)),
}
BASES = st.one_of(
    st.builds(
        everything,
        st.integers(0, 99),
        st.sampled_from(["combine", "histfactory"]),
        st.sampled_from([None, 0, 10]),
    ),
    st.builds(everything, st.integers(0, 99), log=st.just(True)),
    st.builds(bump_hunt, st.sampled_from(["choice", *backgrounds()]), unbinned=st.booleans()),
)


@given(BASES, st.lists(st.sampled_from(list(CHANGES)), max_size=3, unique=True))
def test_a_model_keeps_its_digest_and_likelihood(tmp_path, model, changes):
    for name in changes:
        model = CHANGES[name](model)
    assert_same(model, reloaded(model, tmp_path))


@pytest.mark.parametrize("folder", ["features", "roofit"])
def test_every_kind_of_card(folder, tmp_path):
    for path in sorted((CARDS / folder).glob("*.txt")):
        model = stc.read_datacard(path, mass=125)
        assert_same(model, reloaded(model, tmp_path))


def test_a_marginalised_model(tmp_path):
    model = lognormal()
    marginal = stc.marginalize(model, list(model.parameters)[1])
    assert_same(marginal, reloaded(marginal, tmp_path))


def test_labelled_bins_still_pair_by_their_labels(tmp_path):
    def histogram(**counts):
        made = hist.Hist.new.StrCat(list(counts), name="region").Double()
        made[...] = list(counts.values())
        return made

    builder = stc.ModelBuilder().add_signal("s", histogram(ee=1, mm=5))
    model = reloaded(builder.add_background("b", histogram(ee=9, mm=3)).build(), tmp_path)
    assert model.with_data(histogram(mm=4, ee=11)).data["main"].tolist() == [11, 4]


def test_python_code_is_refused(tmp_path):
    class Gaussian(stc.Gaussian):
        pass

    def falling(x):
        return np.exp(-x)

    builder = stc.ModelBuilder().add_data(([5, 3], [0, 1, 2]))
    builder.add_signal("s", shapes.formula(falling), rate=2).add_background(
        "b", ([4, 4], [0, 1, 2])
    )
    with pytest.raises(stc.InputError, match="the Python function 'falling'"):
        stc.save_model(builder.build(), tmp_path / "m.stc")
    builder = stc.ModelBuilder().add_signal("s", 3).add_background("b", 5)
    builder.add_factor("j", constraint=stc.Gaussian(1, 1)).add_factor(
        "k", constraint=Gaussian(1, 1)
    )
    with pytest.raises(stc.InputError, match="class Gaussian, and Python code is never stored"):
        stc.save_model(builder.build(), tmp_path / "m.stc")
    assert not list(tmp_path.iterdir())


def test_the_files_of_version_1_keep_opening():
    """Each holds a card, whose likelihood Combine has confirmed, or all kinds of modifier."""
    with zipfile.ZipFile(DATA / "models_version_1.zip") as archive:
        expected = json.loads(archive.read("expected.json"))
        assert len(expected) > 20
        for name, (digest, nll) in expected.items():
            model = _unpack(io.BytesIO(archive.read(name)), name)[0]
            assert model.digest == digest, name
            assert model.nll() == pytest.approx(nll, rel=1e-6, abs=1e-4), name


def edited(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    table = json.loads(members["stc-hep-model.json"])
    change(table)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"stc-hep-model.json": json.dumps(table)}).items():
            archive.writestr(name, data)
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.update(version=2), "version 2 .* Upgrade stc-hep"),
        (lambda table: table["kinds"].update(Popen=["args"]), "unknown kind 'Popen'"),
        (lambda table: table["rows"].pop(0), "damaged"),
        (lambda table: table["rows"][0].__setitem__(2, [10**12]), "damaged"),
    ],
)
def test_an_edited_file_is_refused(change, message, tmp_path):
    stc.save_model(counting(3, 5, 7).build(), tmp_path / "m.stc")
    with pytest.raises(stc.InputError, match=message):
        stc.load_model(edited(tmp_path / "m.stc", change))


@settings(max_examples=60)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255), st.booleans())
def test_a_damaged_file_is_refused_or_unharmed(tmp_path, place, byte, is_cut):
    model, path = counting(3, 5, 7).build(), tmp_path / "m.stc"
    stc.save_model(model, path)
    data = bytearray(path.read_bytes())
    data[int(place * len(data)) :] = [] if is_cut else [byte, *data[int(place * len(data)) + 1 :]]
    path.write_bytes(data)
    try:
        found = stc.load_model(path)
    except stc.InputError as error:
        found = model if "m.stc" in str(error) else None
    assert found.digest == model.digest


def test_the_commands_take_a_saved_model(tmp_path, capsys):
    card, saved = str(CARDS / "roofit" / "splines_of_mass.txt"), str(tmp_path / "m.stc")
    assert main(["export", card, "--mass", "125", "-o", saved]) == 0
    capsys.readouterr()
    for path in (card, saved):
        assert main(["significance", path, "--mass", "123", "--json"]) == 0
    first, second = capsys.readouterr().out.replace("}\n{", "}\0{").split("\0")
    assert json.loads(second)["z"] == pytest.approx(json.loads(first)["z"], abs=1e-4)


def test_a_real_workspace_points_to_its_card():
    with pytest.raises(stc.InputError, match=r"run our text2workspace\.py on that card"):
        stc.load_model(DATA / "roofit_cards.root")
