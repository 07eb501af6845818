import hist
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.io.root import Place, by_pattern

YIELDS = {"sig": [2, 5], "top": [30, 12], "top_lep": [9, 4], "data_obs": [44, 17]}


def histogram(values):
    made = hist.Hist.new.Reg(len(values), 0, 1).Weight()
    made[...] = np.column_stack([values, np.multiply(values, 0.1)])
    return made


def write(path, contents):
    with uproot.recreate(path) as file:
        file.update({name: histogram(values) for name, values in contents.items()})
    return path


def analysis(tmp_path, nominal, varied):
    """A file with two channels, and the same model built by hand."""
    contents, builder = {}, stc.ModelBuilder()
    for scale, channel in enumerate(["sr", "sr_2"], 1):
        for process, values in YIELDS.items():
            values = np.multiply(values, scale)
            contents[nominal.format(c=channel, p=process)] = values
            if process == "data_obs":
                builder.add_data(values, channel=channel)
                continue
            add = builder.add_signal if process == "sig" else builder.add_background
            add(process, histogram(values), channel=channel)
            up, down = values * [1.1, 1.3], values * [0.9, 0.8 + 0.01 * len(process)]
            builder.add_shape("jes_abs", process=process, channel=channel, up=up, down=down)
            for side, shifted in (("Up", up), ("Down", down)):
                contents[varied.format(c=channel, p=process, s=f"jes_abs{side}")] = shifted
    return write(tmp_path / "shapes.root", contents), builder


@pytest.mark.parametrize("background", [["top", "top_lep"], "*"])
@pytest.mark.parametrize(
    ("pattern", "nominal"),
    [
        ("{c}/{p}_{s}", "{c}/{p}"),
        ("{c}/{p}_{s}", "{c}/{p}_nominal"),
        ("{c}_{p}_{s}", "{c}_{p}"),
        ("h_{p}__{s}__{c}", "h_{p}__{c}"),
        ("{s}/{c}/{p}", "{c}/{p}"),
        ("{c}/{p}/{s}", "{c}/{p}/nominal"),
    ],
)
def test_a_pattern_gives_the_model_built_by_hand(tmp_path, pattern, nominal, background):
    path, builder = analysis(tmp_path, nominal, pattern)
    model = stc.read_root(
        path,
        signal="sig",
        background=background,
        data="data_obs",
        pattern=pattern.format(c="{channel}", p="{process}", s="{systematic}"),
        background_uncertainty=0.2,
        mc_stats=True,
    )
    expected = (
        builder.add_lognormal("background_norm", 1.2, processes="top*").add_mc_stats().build()
    )
    assert set(model.parameters) == set(expected.parameters)
    point = dict.fromkeys(model.parameters, 0.7)
    assert model.nll(point) == pytest.approx(expected.nll(point))


def test_a_glob_does_not_stack_variations_or_channels_or_data(tmp_path):
    path, _ = analysis(tmp_path, "{c}/{p}", "{c}/{p}_{s}")
    with pytest.warns(stc.StcWarning, match="look like variations"):
        model = stc.read_root(path, signal="sr/sig", background="sr/top*")
    assert model.expected({"mu": 0})["main"] == pytest.approx([39, 16])
    with pytest.raises(stc.InputError, match="If they are channels"):
        stc.read_root(path, signal="*/sig", background="*/top")
    with pytest.raises(stc.InputError, match="looks like data"):
        stc.read_root(path, signal="sr/sig", background="sr/*")


def test_mistakes_name_the_file_and_the_nearest_names(tmp_path):
    path, _ = analysis(tmp_path, "{c}/{p}", "{c}/{p}_{s}")
    for pattern, signal, message in (
        (None, "sr/sgi", r"shapes\.root.*Nearest: 'sr/sig'"),
        ("{channel}/{process}_{systematic}", "sgi", "Nearest: 'sig'"),
        ("{channel}/x/{process}", "sig", "No histogram fits"),
        ("$CHANNEL/$PROCESS", "sig", "must have {process}"),
        ("{channel}{process}", "sig", "separator"),
    ):
        with pytest.raises(stc.InputError, match=message):
            stc.read_root(path, signal=signal, background="*top", pattern=pattern)


def test_a_lone_variation_is_refused_unless_symmetrized(tmp_path):
    path = write(tmp_path / "a.root", {"s": [1, 2], "b": [10, 20], "b_jes__up": [12, 21]})
    names = {"signal": "s", "background": "b", "pattern": "{process}_{systematic}"}
    with pytest.raises(stc.InputError, match="'jes__up' has no partner"):
        stc.read_root(path, **names)
    model = stc.read_root(path, **names, symmetrize=True)
    assert model.expected({"mu": 0, "jes": -1})["main"] == pytest.approx([8, 19], rel=1e-5)


def test_two_dimensional_histograms_unroll(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        for name in "sb":
            file[name] = np.array([[1.0, 2.0], [3.0, 4.0]]), np.arange(3.0), np.arange(3.0)
    with pytest.raises(stc.InputError, match="TH2D"):
        stc.read_root(tmp_path / "a.root", signal="s", background="b")
    model = stc.read_root(tmp_path / "a.root", signal="s", background="b", unroll=True)
    assert model.expected()["main"] == pytest.approx([2, 4, 6, 8])


WORDS = st.from_regex(r"[a-c]{1,2}(_[a-c]){0,2}", fullmatch=True)


@given(st.sets(WORDS, min_size=1, max_size=4), st.from_regex(r"[x-z](_[x-z])?", fullmatch=True))
def test_underscores_never_move_a_variation_to_another_process(processes, systematic):
    expected = {f"sr/{p}": Place("sr", p) for p in processes}
    expected |= {f"sr/{p}_{systematic}Up": Place("sr", p, f"{systematic}Up") for p in processes}
    assert by_pattern(expected, "{channel}/{process}_{systematic}", ["*"], ["nominal"]) == expected
