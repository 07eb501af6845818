"""Bins are paired by their labels and edges, whichever way the histograms come in."""

import hist
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import stc_hep as stc

COUNTS = {
    "s": {"2": 1, "3": 3, "4": 6},
    "b": {"2": 14, "3": 5, "4": 2},
    "data": {"2": 16, "3": 7, "4": 5},
}
ROLES = {"signal": "s", "background": "b", "data": "data"}
pytestmark = pytest.mark.filterwarnings("error::stc_hep.StcWarning")


def exact_z(s, b, n):
    s, b, n = (np.ravel(x).astype(float) for x in (s, b, n))
    mu = brentq(lambda mu: np.sum(s * (n / (mu * s + b) - 1)), 0, 100)
    return np.sqrt(2 * np.sum(n * np.log1p(mu * s / b) - mu * s))


Z = exact_z([1, 3, 6], [14, 5, 2], [16, 7, 5])


def on(values, *axes):
    made = hist.Hist(*axes, storage="weight")
    made.view().value = made.view().variance = values
    return made


def labelled(counts, order=None, kind=str, growth=True):
    order = list(order or counts)
    category = hist.axis.StrCategory if kind is str else hist.axis.IntCategory
    axis = category([kind(key) for key in order], name="kind", growth=growth)
    return on([counts[key] for key in order], axis)


def built(parts):
    builder = stc.ModelBuilder().add_signal("s", parts["s"]).add_background("b", parts["b"])
    return (builder.add_data(parts["data"]) if "data" in parts else builder).build()


def from_file(parts, folder, **options):
    with uproot.recreate(folder / "h.root") as file:
        file.update(parts)
    return stc.read_root(folder / "h.root", **ROLES, **options)


def from_uproot(parts, folder):
    from_file(parts, folder)
    with uproot.open(folder / "h.root") as file:
        return built({name: file[name] for name in parts})


READERS = {
    "builder": lambda parts, _: built(parts),
    "prepared": lambda parts, _: built({n: stc.prepare(stc.prepare(h)) for n, h in parts.items()}),
    "dict": lambda parts, _: stc.from_histograms(parts, **ROLES, observable="kind"),
    "file": from_file,
    "folded": lambda parts, folder: from_file(parts, folder, flow="fold"),
    "uproot": from_uproot,
}


@pytest.mark.parametrize("kind", [str, int])
@pytest.mark.parametrize("reader", READERS)
def test_labels_in_other_orders(reader, kind, tmp_path):
    orders = {"s": "432", "b": "234", "data": "342"}
    parts = {name: labelled(COUNTS[name], orders[name], kind) for name in COUNTS}
    assert stc.significance(READERS[reader](parts, tmp_path)).z == pytest.approx(Z, abs=1e-4)


@pytest.mark.parametrize("reader", READERS)
def test_a_label_that_a_growing_axis_lacks_is_an_empty_bin(reader, tmp_path):
    orders = {"s": "43", "b": "234", "data": "42"}
    model = READERS[reader]({n: labelled(COUNTS[n], orders[n]) for n in COUNTS}, tmp_path)
    assert model.expected()["main"] == pytest.approx([14, 8, 8])
    assert model.data["main"].tolist() == [16, 0, 5]


@given(st.data())
def test_the_model_does_not_depend_on_the_order_of_bins_or_axes(data):
    names = ["s", "a", "b", "up", "down", "data"]
    cube = dict(zip(names, np.random.default_rng(1).integers(1, 30, (6, 3, 2, 2)), strict=True))

    def shuffled(values):
        kinds, flags = (data.draw(st.permutations(range(n))) for n in (3, 2))
        made = on(
            values[kinds][:, flags],
            hist.axis.IntCategory(kinds, name="kind"),
            hist.axis.IntCategory(flags, name="flag", growth=True),
            hist.axis.Regular(2, 0, 1, name="score"),
        )
        return made.project(*data.draw(st.permutations(range(3))))

    def nll_steps(convert):
        h = {name: convert(values) for name, values in cube.items()}
        h["a"] = {"nominal": h["a"], "jesUp": h.pop("up"), "jesDown": h.pop("down")}
        model = stc.from_histograms(
            h, **ROLES | {"background": "top"}, groups={"top": ["a", "b"]}, unroll=True
        )
        return [model.nll({"mu": mu, "jes": jes}) for mu, jes in ((0, 0.4), (1, 0), (2, -1))]

    assert nll_steps(shuffled) == pytest.approx(nll_steps(np.ravel))


@given(st.lists(st.permutations("234"), min_size=6, max_size=6))
def test_variations_sizes_and_errors_follow_their_labels(orders):
    up, down = {"2": 15, "3": 7, "4": 2}, {"2": 13, "3": 4, "4": 1}
    kappa = {"2": 1.1, "3": 1.5, "4": 2.0}

    def limit_point(s, b, data, up, down, kappa):
        builder = stc.ModelBuilder().add_lognormal("k", kappa, processes="b", per_bin=True)
        builder.add_data(data).add_signal("s", s).add_background("b", b).add_mc_stats()
        model = builder.add_shape("jes", process="b", up=up, down=down).build()
        return model.nll(dict.fromkeys(model.parameters, 0.7))

    parts = [*COUNTS.values(), up, down, kappa]
    expected = limit_point(*(list(part.values()) for part in parts))
    assert limit_point(*map(labelled, parts, orders)) == pytest.approx(expected)


def test_a_plain_variation_follows_its_nominal_but_other_plain_arrays_are_ambiguous():
    def start():
        builder = stc.ModelBuilder().add_signal("s", labelled(COUNTS["s"], "432"))
        return builder.add_background("b", labelled(COUNTS["b"]))

    model = start().add_shape("jes", process="b", up=[15, 7, 2], down=[13, 4, 1]).build()
    assert model.expected({"mu": 0, "jes": 1})["main"] == pytest.approx([2, 7, 15], rel=1e-5)
    for builder in (
        start().add_data([16, 7, 5]),
        start().add_normal("x", [0.1, 0.2, 0.3], per_bin=True),
    ):
        with pytest.raises(stc.InputError, match="different orders"):
            builder.build()


def test_new_data_are_matched_with_the_channel():
    model = built({name: labelled(COUNTS[name]) for name in "sb"})

    def counts(histogram):
        return model.with_data(histogram).data["main"].tolist()

    assert counts(labelled(COUNTS["data"], "42")) == [16, 0, 5]
    assert counts(labelled({"5": 0, **COUNTS["data"]})) == [16, 7, 5]
    assert counts([1, 2, 3]) == [1, 2, 3]
    with pytest.raises(stc.InputError, match="9 events are in bins with labels"):
        counts(labelled({"5": 9, **COUNTS["data"]}))


@pytest.mark.parametrize(
    "axis", [hist.axis.Integer(2, 5), hist.axis.Regular(3, 1.5, 4.5), hist.axis.Regular(3, 2, 5)]
)
def test_whole_numbers_match_a_numeric_axis(axis):
    parts = {name: on(list(COUNTS[name].values()), axis) for name in ("b", "data")}
    model = built(parts | {"s": labelled(COUNTS["s"], "432", int)})
    assert stc.significance(model).z == pytest.approx(Z, abs=1e-4)


def test_boolean_and_growing_integer_axes():
    flags = {"s": on([1, 5], hist.axis.Boolean()), "b": on([2, 9], hist.axis.IntCategory([1, 0]))}
    assert built(flags).expected()["main"].tolist() == [10, 7]
    s, b = (hist.axis.Integer(*ends, growth=True) for ends in ((3, 5), (2, 4)))
    assert built({"s": on([1, 2], s), "b": on([9, 4], b)}).expected()["main"] == pytest.approx(
        [9, 5, 2]
    )


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (hist.axis.Integer(0, 2), hist.axis.Integer(1, 3), "an edge is at 1"),
        (hist.axis.StrCategory(["a", "b"]), hist.axis.Regular(2, 0, 2), "numeric axis"),
        (hist.axis.IntCategory([5, 7]), hist.axis.Integer(0, 2), "numeric axis"),
        (hist.axis.StrCategory(["a", "b"]), hist.axis.StrCategory(["a", "c"]), "label 'c'"),
        (*(hist.axis.StrCategory(["a", x], growth=True) for x in ("ee", "EE")), "Spell them alike"),
        (*(hist.axis.StrCategory(list(x), growth=True) for x in ("ab", "cd")), "alone has"),
    ],
)
def test_bins_that_cannot_be_matched(first, second, message):
    with pytest.raises(stc.InputError, match=message):
        built({"s": on([1, 2], first), "b": on([9, 4], second)})


def test_merged_cut_or_folded_categories_are_not_paired_by_position():
    four = dict(zip("abcd", [1, 2, 3, 4], strict=True))
    parts = {"s": labelled(four), "b": labelled(four, "dcab")}
    merged = built({name: stc.prepare(h, rebin=2) for name, h in parts.items()})
    assert merged.expected()["main"].tolist() == [6, 14]
    with pytest.raises(stc.InputError, match="no bin with the label"):
        built({name: stc.prepare(h, range=(0, 2)) for name, h in parts.items()})
    parts = {"s": labelled(four, growth=False).fill("x"), "b": labelled(four, "dcab", growth=False)}
    with pytest.raises(stc.InputError, match="folded"):
        built({name: stc.prepare(h, flow="fold") for name, h in parts.items()})


def maps(edges=(0, 1, 2), names=("mass", "score")):
    contents = {"s": [[1, 6], [0, 1]], "b": [[20, 2], [30, 8]], "data": [[22, 7], [28, 9]]}
    axes = [hist.axis.Variable(edges, name=name) for name in names]
    return {name: on(values, *axes) for name, values in contents.items()}, exact_z(
        *contents.values()
    )


def test_swapped_axes(tmp_path):
    parts, z = maps()
    parts["s"] = parts["s"].project("score", "mass")
    unrolled = {name: stc.prepare(h, unroll=True) for name, h in parts.items()}
    for model in (
        built(unrolled),
        stc.from_histograms(unrolled, **ROLES),
        from_file(parts, tmp_path, unroll=True),
    ):
        assert stc.significance(model).z == pytest.approx(z, abs=1e-4)
    assert stc.from_histograms(parts, **ROLES, observable="mass").expected()["main"].tolist() == [
        29,
        39,
    ]
    for read in (stc.from_histograms, lambda h, **kw: from_file(h, tmp_path, observable=0)):
        with pytest.raises(stc.InputError, match="summed over that axis"):
            read(parts, **ROLES, observable=0)
    with pytest.raises(stc.InputError, match="label"):
        stc.from_histograms(unrolled, **ROLES, rebin=2)


def test_unrolled_axes_with_other_edges_or_names():
    parts, _ = maps()
    for other, message in (
        (maps((0, 4, 8)), "axis 'mass'.* an edge"),
        (maps(names="xy"), "which is which"),
    ):
        with pytest.raises(stc.InputError, match=message):
            stc.from_histograms(parts | {"b": other[0]["b"]}, **ROLES, unroll=True)
    with pytest.warns(stc.StcWarning, match="axis 'pt' where process 's' has 'score'"):
        stc.from_histograms(parts | {"b": maps(names=("mass", "pt"))[0]["b"]}, **ROLES, unroll=True)


def test_a_cut_on_summed_categories_in_other_orders():
    x = hist.axis.Regular(1, 0, 1, name="x")
    parts = {
        n: on([[1, 2]], x, hist.axis.IntCategory(o, name="k"))
        for n, o in (("s", [0, 1]), ("b", [1, 0]))
    }
    with pytest.raises(stc.InputError, match="Select the categories by label"):
        stc.from_histograms(parts, signal="s", background="b", observable="x", range={"k": (0, 1)})


def test_datasets_are_summed_by_label_even_if_one_was_never_filled():
    never = hist.Hist(hist.axis.StrCategory([], name="kind", growth=True), storage="weight")
    parts = {
        "s": labelled(COUNTS["s"]),
        "b_2017": labelled({"4": 2, "2": 10}),
        "b_2018": labelled({"3": 5, "2": 4}),
        "b_2022": never,
        "data_A": labelled({"4": 5, "3": 7}),
        "data_B": labelled({"2": 16}),
    }
    options = {"groups": {"b": "b_*", "data": "data_*"}, "observable": "kind"}
    assert stc.significance(stc.from_histograms(parts, **ROLES, **options)).z == pytest.approx(
        Z, abs=1e-4
    )


def test_the_calculator_matches_histograms_and_widths():
    delta = {"2": 0.1, "3": 0.2, "4": 0.5}
    s, b, n = (list(counts.values()) for counts in COUNTS.values())
    expected = stc.formulas.z_discovery(s, b, delta=list(delta.values()), axis=0)
    calculator = stc.StatTestCalculator(
        labelled(COUNTS["s"]), labelled(COUNTS["b"], "432"), delta=labelled(delta, "324")
    )
    calculator.import_data(labelled(COUNTS["data"], "423"))
    assert (calculator.background.tolist(), calculator.data.tolist()) == (b, n)
    assert calculator.asymptotic_hypotest() == pytest.approx(expected)
    other = labelled(COUNTS["s"], "342")
    assert calculator.asymptotic_hypotest(signal_hist=other) == pytest.approx(expected)
    with pytest.raises(stc.InputError, match="different orders"):
        calculator.asymptotic_hypotest(delta=list(delta.values()))


def test_labels_leave_the_digest_as_it_is():
    model = built({name: labelled(counts) for name, counts in COUNTS.items()})
    plain = {name: list(counts.values()) for name, counts in COUNTS.items()}
    same = built({name: stc.Template(x, x, label="kind") for name, x in plain.items()})
    assert model.digest == same.digest


def test_a_pandas_series_is_matched_by_its_labels_but_not_by_row_numbers():
    pd = pytest.importorskip("pandas")
    series = {name: pd.Series(counts).sort_values() for name, counts in COUNTS.items()}
    assert stc.significance(built(series)).z == pytest.approx(Z, abs=1e-4)
    rows = {"s": pd.Series([1, 2], index=[0, 1]), "b": pd.Series([9, 4], index=[2, 3])}
    assert built(rows).expected()["main"].tolist() == [10, 6]


def test_a_template_keeps_the_labels_of_a_series():
    pandas = pytest.importorskip("pandas")
    parts = {name: stc.Template(pandas.Series(counts)) for name, counts in COUNTS.items()}
    parts["b"] = stc.Template(pandas.Series(COUNTS["b"])[::-1])
    assert stc.significance(built(parts)).z == pytest.approx(Z)


def test_a_series_with_unsorted_row_numbers_gets_a_warning():
    counts = pytest.importorskip("pandas").Series([2, 3, 3, 4, 4, 4]).value_counts()
    with pytest.warns(stc.StcWarning, match="sort_index"):
        stc.ModelBuilder().add_signal("s", counts)


@pytest.mark.parametrize(
    "calculate", [stc.formulas.z_discovery, stc.formulas.expected_limit, stc.formula_limit]
)
def test_closed_forms_refuse_labels_in_another_order(calculate):
    calculate(labelled(COUNTS["s"]), labelled(COUNTS["b"]))
    with pytest.raises(stc.InputError, match="Put them in the same order"):
        calculate(labelled(COUNTS["s"]), labelled(COUNTS["b"], "432"))


def test_scores_that_were_sorted_apart_from_their_labels_get_a_warning():
    series = pytest.importorskip("pandas").Series
    scores, labels = series(np.arange(100) % 7), series(np.arange(100) % 2)
    stc.classifier_significance(scores, labels)
    with pytest.warns(stc.StcWarning, match="paired by position"):
        stc.classifier_significance(scores.sort_values(), labels)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stc.Template(None),
        lambda: stc.Template([1, 2], [[1, 2], [3]]),
        lambda: stc.Gaussian(1, "10%"),
        lambda: stc.Gaussian(None, 1),
        lambda: stc.Poisson(3, None),
    ],
)
def test_what_is_no_number_is_our_own_error(make):
    with pytest.raises(stc.InputError, match="number"):
        make()
