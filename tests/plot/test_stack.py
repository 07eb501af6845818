import matplotlib.pyplot as plt
import numpy as np
import pytest

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.plot.frame import split_unit


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def model(edges=(0, 20, 40, 60, 80), poi="r"):
    builder = stc.ModelBuilder(poi=poi).add_signal("sig", [0, 3, 1, 0]).add_data([190, 60, 0, 0])
    builder.add_background("top_1", stc.Template([100, 30, 0.4, 1e-7], None, edges, "m (GeV)"))
    return builder.add_background("top_2", [90, 20, 0.3, 0]).build()


def legend_of(figure):
    legend = figure.axes[0].get_legend()
    return [legend.get_title().get_text(), *(text.get_text() for text in legend.get_texts())]


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("m [GeV]", "GeV"),
        ("m_{#tau#tau} (GeV/c^{2})", "GeV/c^{2}"),
        ("p_{T} (jet)", ""),
        ("x[0]", ""),
    ],
)
def test_units_are_told_from_other_brackets(title, unit):
    assert split_unit(title)[1] == unit


def test_axes_have_units_and_empty_bins_do_not_stretch_them():
    main_panel, ratio = stc.plot.stack(stc.yields(model()), log=True).axes
    assert main_panel.get_ylabel() == "Events / 20 GeV"
    assert main_panel.get_ylim()[0] > 0.01
    assert ratio.containers[0][0].get_xdata().tolist() == [10, 30]
    uneven = stc.plot.stack(stc.yields(model((0, 20, 40, 80, 200)))).axes[0]
    assert uneven.get_ylabel() == "Events / GeV"


def test_processes_are_grouped_coloured_and_overlaid():
    options = {"groups": {"top": "top_*"}, "colors": {"top": "red"}, "names": {"top": "Top"}}
    background, prefit = stc.yields(model(), mu=0), stc.yields(model())
    figure = stc.plot.stack(background, signal_scale=10, signal_from=prefit, **options)
    assert legend_of(figure) == ["Pre-fit, r = 0", "Data", "Top", "sig \xd7 10 (r = 1)"]
    top, line = figure.axes[0].patches
    assert top.get_facecolor() == (1, 0, 0, 1)
    assert np.allclose(top.get_data()[0], [190, 50, 0.7, 0], atol=1e-5)
    assert np.allclose(line.get_data()[0], [0, 30, 10, 0], atol=1e-5)
    with pytest.raises(stc.InputError, match="mixes signal and background"):
        stc.plot.stack(prefit, groups={"all": "*"})


@pytest.mark.parametrize(("poi", "shown", "other"), [("r", "r = ", "μ"), ("mu", "μ = ", "mu")])
def test_the_strength_has_one_name_in_a_legend(poi, shown, other):
    pseudo = stc.asimov(model(poi=poi), 1)
    for figure in (stc.plot.stack(stc.yields(pseudo)), stc.plot.distribution(stc.hypotest(pseudo))):
        text = " ".join(legend_of(figure))
        assert text.count(shown) > 1
        assert other not in text


def test_the_command_line_passes_its_flags_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stc.save_model(model(), "model.stc")
    flags = "--merge top=top_1,top_2 --rename top=Tops --color top=#123456 --signal-scale 5 --log"
    words = (
        "yields model.stc --postfit --plot a.svg --plot-channel main --xlabel Mjj --ylabel Counts"
    )
    assert main([*words.split(), *flags.split()]) == 0
    text = (tmp_path / "a.svg").read_text()
    assert all(
        word in text for word in ("Tops", "#123456", "sig \xd7 5", "Mjj", "Counts", "10^{2}")
    )
