import copy
import gzip
import json
import math

import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from tests.reference import ROOT, SHARED

OWN = ["counting", "six_bins", "shapes", "many_channels"]


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def sample(name, data, *modifiers):
    return {"name": name, "data": data, "modifiers": list(modifiers)}


def workspace():
    """All seven modifiers, shared across channels that are not in alphabetical order."""
    lumi, free = modifier("lumi", "lumi"), modifier("free", "shapefactor")
    shape = modifier("jes", "histosys", {"lo_data": [45.0, 1.0, 9.0], "hi_data": [58.0, 0.0, 12.0]})
    sr = [
        sample("sig", [5.0, 9.0, 2.0], modifier("mu", "normfactor"), lumi),
        sample(
            "top",
            [50.0, 0.0, 10.0],
            shape,
            modifier("jes", "normsys", {"lo": 0.8, "hi": 1.1}),
            modifier("stat", "staterror", [3.0, 1.0, 0.0]),
            lumi,
        ),
        sample("fake", [7.0, 0.0, 3.0], modifier("fakes", "shapesys", [2.0, 1.0, 0.0])),
        sample("qcd", [4.0, 6.0, 5.0], free),
    ]
    cr = [
        sample(
            "top",
            [200.0, 90.0, -1.0],
            modifier("stat", "staterror", [9.0, 4.0, 2.0]),
            modifier("k", "normfactor"),
        ),
        sample("qcd", [40.0, 60.0, 50.0], free),
    ]
    settings = [
        {"name": "lumi", "auxdata": [1.1], "sigmas": [0.03], "inits": [1.05], "bounds": [[0.5, 2]]},
        {"name": "k", "inits": [1.2], "bounds": [[0.1, 3]]},
        {"name": "jes", "auxdata": [0.4]},
        {"name": "mu", "bounds": [[-5, 7]]},
    ]
    other = [settings[0], {"name": "jes", "inits": [0.5], "fixed": True}]
    return {
        "channels": [{"name": "sr", "samples": sr}, {"name": "cr", "samples": cr}],
        "observations": [
            {"name": "cr", "data": [270, 160, 52]},
            {"name": "sr", "data": [66, 9, 21]},
        ],
        "measurements": [
            {"name": "main", "config": {"poi": "mu", "parameters": settings}},
            {"name": "other", "config": {"poi": "k", "parameters": other}},
        ],
        "version": "1.0.0",
    }


def edited(path, value):
    spec = target = workspace()
    for key in path[:-1]:
        target = target[key]
    target[path[-1]] = value
    return spec


def assert_equals_pyhf(model, spec, measurement="main"):
    theirs = pyhf.Workspace(spec).model(measurement_name=measurement)
    data, config = pyhf.Workspace(spec).data(theirs), theirs.config
    start, free = np.array(config.suggested_init()), ~np.array(config.suggested_fixed())
    every = {**model.parameters, **model.frozen}
    assert set(every) == set(config.par_names)
    assert set(model.frozen) == set(np.array(config.par_names)[~free])
    for name, value, bounds in zip(config.par_names, start, config.suggested_bounds(), strict=True):
        expected = (0, math.inf) if name == model.poi else tuple(bounds)
        assert (every[name].start, every[name].low, every[name].high) == (value, *expected)
    rng = np.random.default_rng(1)
    for _ in range(5):
        point = start + free * rng.normal(size=len(start)) * np.where(start == 0, 1.2, 0.1)
        rise = theirs.logpdf(start, data)[0] - theirs.logpdf(point, data)[0]
        values = dict(zip(config.par_names, point, strict=True))
        assert model.nll(values) - model.nll({}) == pytest.approx(rise, abs=1e-8)


def recorded(name):
    folder = ROOT / "validation" / "workspaces" if name in OWN else SHARED / "histfactory"
    if not folder.is_dir():
        pytest.skip("no reference material beside the checkout")
    answers = json.loads((folder / f"{name}.pyhf.json").read_text())
    return stc.read_histfactory(folder / f"{name}.json"), answers


@pytest.mark.parametrize("name", [*OWN, "four_top"])
def test_likelihood_is_pyhfs_recorded_one(name):
    model, answers = recorded(name)
    assert set(model.parameters) == set(answers["parameters"])
    for point in answers["nll_points"]:
        values = dict(zip(answers["parameters"], point["values"], strict=True))
        assert model.nll(values) - model.nll({}) == pytest.approx(point["delta_nll"], abs=1e-6)


@pytest.mark.parametrize("name", [*OWN, "four_top"])
def test_results_are_pyhfs_recorded_ones(name):
    model, answers = recorded(name)
    limit, fit = stc.upper_limit(model), stc.fit(model)
    assert limit.observed == pytest.approx(answers["limit_observed"], rel=0.005)
    assert limit.expected == pytest.approx(answers["limit_expected"], rel=0.005)
    assert stc.hypotest(model, 1.0).cls == pytest.approx(answers["cls_at_1"], rel=0.005)
    z = answers["significance"]
    assert stc.significance(model).z == pytest.approx(z, abs=0.01 + 0.002 * z)
    width = fit.mu_interval[1] - fit.mu_interval[0]
    assert fit.mu_hat == pytest.approx(answers["mu_hat"], abs=0.02 * width)


@pytest.mark.parametrize("measurement", ["main", "other"])
def test_all_modifiers_and_settings_follow_pyhf(measurement):
    spec = workspace()
    assert_equals_pyhf(stc.read_histfactory(spec, measurement=measurement), spec, measurement)
    assert spec == workspace()


def test_settings_override_the_constraints_of_single_bins():
    spec = workspace()
    spec["measurements"][0]["config"]["parameters"] += [
        {"name": "fakes", "auxdata": [9, 2, 3], "factors": [11, 4, 2], "fixed": False},
        {"name": "stat", "sigmas": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6], "inits": [1.1] * 6},
    ]
    assert_equals_pyhf(stc.read_histfactory(spec), spec)


def test_pyhf_objects_are_taken():
    theirs = pyhf.simplemodels.uncorrelated_background([12.0], [50.0], [3.0])
    assert not stc.read_histfactory(theirs.spec).has_data
    model = stc.read_histfactory(pyhf.Workspace.build(theirs, [51.0]))
    assert model.data["singlechannel"].tolist() == [51]


def test_choices_made_for_the_user_get_a_warning():
    with pytest.warns(stc.StcWarning, match="the first is used"):
        stc.read_histfactory(workspace())
    spec = edited(("measurements", 0, "config", "parameters", 1, "name"), "kk")
    with pytest.warns(stc.StcWarning, match="settings for kk"):
        stc.read_histfactory(spec, measurement="main")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings_and_gzip(tmp_path, encoding):
    text = json.dumps(workspace(), indent=1).replace("\n", "\r\n")
    (tmp_path / "w.gz").write_bytes(gzip.compress(text.encode(encoding)))
    assert (
        stc.read_histfactory(tmp_path / "w.gz").digest == stc.read_histfactory(workspace()).digest
    )


def patch_set():
    background = workspace()
    signal = background["channels"][0]["samples"].pop(0)
    patches = [
        {
            "metadata": {"name": f"m{mass}", "values": [mass]},
            "patch": [
                {"op": "add", "path": "/channels/0/samples/0", "value": {**signal, "data": data}}
            ],
        }
        for mass, data in ((100, [5.0, 9.0, 2.0]), (200, [1.0, 2.0, 3.0]))
    ]
    metadata = {
        "digests": {name: pyhf.utils.digest(background, name) for name in ("md5", "sha256")},
        "labels": ["mass"],
        "description": "",
        "references": {"hepdata": "ins0000000"},
    }
    return background, {"metadata": metadata, "patches": patches, "version": "1.0.0"}


def test_patches_by_name_by_values_and_alone():
    background, patches = patch_set()
    expected = dict(pyhf.PatchSet(patches).apply(background, "m200"))
    for options in (
        {"patchset": patches, "patch": "m200"},
        {"patchset": patches, "patch": (200,)},
        {"patch": patches["patches"][1]["patch"]},
    ):
        assert_equals_pyhf(stc.read_histfactory(background, **options), expected)
    assert (background, patches) == patch_set()


def test_wrong_patches_are_refused():
    background, patches = patch_set()
    for source, options, message in (
        (background, {}, "needs a signal patch"),
        (background, {"patchset": patches}, "name one of its 2"),
        (background, {"patchset": patches, "patch": "m20"}, "Nearest: 'm200'"),
        (background, {"patch": "m200"}, "needs its patch set"),
        (background, {"patch": [{"op": "remove", "path": "/channels/7"}]}, "/channels/7"),
        (workspace(), {"patchset": patches, "patch": "m200"}, "digest"),
        (patches, {}, "this is a patch set"),
    ):
        with pytest.raises(stc.InputError, match=message):
            stc.read_histfactory(source, **options)


TOP = ("channels", 0, "samples", 1)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ((*TOP, "data"), [1, 2], "channel 'sr', sample 'top', data: expected 3 numbers"),
        ((*TOP, "data", 1), math.nan, r"data\[1\]: expected a finite number"),
        ((*TOP, "data", 1), "3", "expected a number"),
        ((*TOP, "name"), "sig", "sample 'sig' appears twice"),
        ((*TOP, "modifiers", 1, "type"), "normsyst", "Nearest: 'normsys'"),
        ((*TOP, "modifiers", 1, "data", "lo"), 0, "must be positive"),
        ((*TOP, "modifiers", 1, "name"), "k", "cannot share"),
        ((*TOP, "modifiers", 1, "name"), "mu", "must be a normfactor"),
        ((*TOP, "modifiers", 2), modifier("fakes", "shapesys", [1, 1, 1]), "one sample"),
        (("observations", 1, "name"), "SR", "'sr' has no observation"),
        (("observations", 1, "data", 2), -1, "'sr', data, bin 2"),
        (("measurements", 0, "config", "parameters", 1, "fix"), True, "Nearest: 'fixed'"),
        (("measurements", 0, "config", "parameters", 1, "inits"), [9], "within the bounds"),
        (("measurements", 0, "config", "parameters", 0), {"name": "lumi"}, "needs 'auxdata'"),
        (("version",), "2.0.0", "only '1.0.0'"),
    ],
)
def test_malformed_workspaces_name_the_place(path, value, message):
    with pytest.raises(stc.InputError, match=message):
        stc.read_histfactory(edited(path, value))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ('{"channels": [\n{"na', "line 2: the JSON ends too early"),
        ('{"channels": [1,]}', "comma"),
        ("{'channels': []}", "double quotes"),
        ('{"channels": [], "channels": []}', "'channels' twice"),
        ("[" * 200_000, "too deeply|too early"),
    ],
    ids=range(6),
)
def test_malformed_json(tmp_path, text, message):
    (tmp_path / "w.json").write_text(text)
    with pytest.raises(stc.InputError, match=message):
        stc.read_histfactory(tmp_path / "w.json")


def paths(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*path, key)
            yield from paths(value[key], (*path, key))


JUNK = [None, True, -1, 0, 1e-300, 1e30, 10**400, "", "mu", [], [[]], {}, [1.0], {"name": "x"}]


@given(st.lists(st.tuples(st.sampled_from(list(paths(workspace()))), st.sampled_from(JUNK))))
def test_any_damage_gives_a_model_or_our_error(edits):
    for path, value in edits:
        try:
            model = stc.read_histfactory(edited(path, copy.deepcopy(value)))
        except stc.InputError:
            continue
        assert not math.isnan(model.nll({}))
