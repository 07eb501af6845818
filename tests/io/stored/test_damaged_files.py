"""An edited file of results or toys either still works, or is refused with its name."""

import copy
import functools
import json
import math
import operator
from contextlib import suppress
from dataclasses import replace

import matplotlib.pyplot as plt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.cli.commands.options import plain_data
from stc_hep.inference.toys._file import _checksum
from stc_hep.io.stored._results import encode
from tests.io.stored.test_results import CALCULATIONS
from tests.models import lognormal

PLOTS = {
    "fit": ("pulls", "correlation"),
    "significance": ("distribution",),
    "hypotest": ("distribution",),
    "limit": ("limit_scan",),
    "scan": ("likelihood_scan",),
    "impacts": ("impacts",),
    "breakdown": ("breakdown",),
    "yields": ("stack", "curves"),
    "goodness": (),
    "interval": ("interval",),
    "mass": ("brazil", "p_values"),
    "bias": ("bias",),
    "order": ("f_test",),
    "cut": (),
}
REMOVED = object()
EDITS = [
    *(REMOVED, None, True, "blinded", "\x1b$^$", 0, -1, 2, 0.5, 1e308, 10**400, [], [1], {}),
    *({"$float": "nan"}, {"$float": "inf"}, {"$array": [], "shape": [0]}, {"$type": "Result"}),
]


@functools.cache
def saved(name):
    return encode(CALCULATIONS[name](lognormal()))


def places(value, path=()):
    """The path to each part of a document, but only to the first two entries of a list."""
    parts = list(enumerate(value))[:2] if isinstance(value, list) else ()
    for key, part in value.items() if isinstance(value, dict) else parts:
        yield (*path, key)
        yield from places(part, (*path, key))


def edited(document, place, edit):
    document = copy.deepcopy(document)
    parent = functools.reduce(operator.getitem, place[:-1], document)
    if edit is REMOVED:
        del parent[place[-1]]
    else:
        parent[place[-1]] = edit
    return document


def load(path, content):
    path.write_text(json.dumps({"format": "stc-hep result", "version": 1, "result": content}))
    return stc.load_result(path)


def use(path, name, place, edit, plots=()):
    try:
        result = load(path, edited(saved(name), place, edit))
    except stc.InputError as error:
        return str(error)
    json.dumps([str(result), result._repr_html_(), plain_data(result)], allow_nan=False)
    for plot in plots:
        with suppress(stc.InputError):
            stc.plot.save(getattr(stc.plot, plot)(result), path.with_suffix(".svg"))
        plt.close("all")
    return None


@settings(max_examples=150)
@given(st.sampled_from(sorted(PLOTS)), st.sampled_from(EDITS), st.data())
def test_an_edited_result_prints_or_is_refused(tmp_path, name, edit, data):
    place = data.draw(st.sampled_from(list(places(saved(name)))))
    refusal = use(tmp_path / "r.json", name, place, edit)
    assert refusal is None or "r.json is damaged" in refusal


@settings(max_examples=6)
@given(st.sampled_from(sorted(PLOTS)), st.sampled_from([-1, {"$float": "nan"}]), st.data())
def test_an_edited_result_is_drawn_or_refused(tmp_path, name, edit, data):
    place = data.draw(st.sampled_from(list(places(saved(name)))))
    refusal = use(tmp_path / "r.json", name, place, edit, PLOTS[name])
    assert refusal is None or "r.json is damaged" in refusal


@pytest.mark.parametrize(
    ("name", "place", "edit", "words"),
    [
        ("limit", ("observed",), "blinded", "'observed' of LimitResult must be a number"),
        ("limit", ("expected", 0), REMOVED, "'expected' of LimitResult must have 5 entries"),
        ("limit", ("criterion",), "CLx", "'cls', 'clsb' or 'posterior'"),
        ("limit", ("cl",), 95, "between 0 and 1"),
        ("fit", ("mu_hat",), REMOVED, "lacks its field 'mu_hat'"),
        ("fit", ("covariance_names",), ["mu"], r"shape \(1, 1\)"),
        ("yields", ("channels", "main", "errors"), {}, "an entry for each process"),
    ],
)
def test_the_damage_is_named(tmp_path, capsys, name, place, edit, words):
    with pytest.raises(stc.InputError, match=words):
        load(tmp_path / "r.json", edited(saved(name), place, edit))
    assert main(["inspect", str(tmp_path / "r.json")]) == 2


def test_an_interval_with_open_ends(tmp_path):
    intervals = {0.68: ((0.25, math.inf),), 0.95: ((-math.inf, math.inf),)}
    result = replace(CALCULATIONS["scan"](lognormal()), intervals=intervals)
    stc.save_result(result, tmp_path / "r.json")
    loaded = stc.load_result(tmp_path / "r.json")
    assert loaded.intervals == intervals
    assert "[0.25, inf)" in str(loaded)
    assert plain_data(loaded)["intervals"] == {"0.68": [[0.25, None]], "0.95": [[None, None]]}
    figure = stc.plot.likelihood_scan(loaded)
    plt.close(figure)
    (ax,) = figure.axes
    assert "95% CL: (\u2212∞, ∞)" in [text.get_text() for text in ax.get_legend().get_texts()]
    left, _, _, right = ax.lines[2].get_xdata()
    assert left < ax.get_xlim()[0] < ax.get_xlim()[1] < right


def edit_toys(path, in_header, field, edit):
    """Change the header or the only chunk, whose checksum is made to fit."""
    header, chunk, body = path.read_bytes().split(b"\n", 2)
    header, chunk = json.loads(header), json.loads(chunk)
    del chunk["crc"]
    part = header if in_header else chunk
    part |= {sorted(part)[field % len(part)]: edit}
    lines = header, chunk | {"crc": _checksum(chunk, body)}
    path.write_bytes(b"\n".join([*(json.dumps(line).encode() for line in lines), body]))


@settings(max_examples=30)
@given(st.booleans(), st.integers(0, 8), st.sampled_from([*EDITS[1:14], math.nan]))
def test_edited_toys_give_the_same_p_value_or_are_refused(tmp_path, in_header, field, edit):
    path, model = tmp_path / "a.toys", lognormal()
    path.unlink(missing_ok=True)
    before = stc.significance(model, method=stc.Toys(20, seed=1, output=path))
    edit_toys(path, in_header, field, edit)
    assert main(["inspect", str(path), "--json"]) in (0, 2)
    with suppress(stc.InputError):
        assert stc.significance(model, method=stc.Toys.from_files(path)).p_value == before.p_value
