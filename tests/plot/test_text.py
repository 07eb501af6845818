"""ROOT's TLatex in titles, digits that match, and the plots that join or compare results."""

import matplotlib.pyplot as plt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

import stc_hep as stc
from stc_hep.plot.frame import axis_title, plus_minus


@pytest.mark.parametrize(
    ("tlatex", "shown"),
    [
        ("m_{#tau#tau} (GeV)", r"m<_{{\tau}{\tau}}> (GeV)"),
        ("#sigma#times#it{B}", r"<{\sigma}{\times}\mathit{B}>"),
        ("#color[2]{t#bar{t}}, 5%", r"t<\bar{t}>, 5%"),
        ("p_{T}^{jet 1}", r"p<_{T}^{jet\ 1}>"),
        ("H#rightarrowbb for $5", r"H<{\rightarrow}>bb for \$5"),
        *((text, text) for text in ("# of jets", "#tops", "m_T", "x_{", "a_{b}}", "#frac{1}")),
    ],
)
def test_tlatex(tlatex, shown):
    assert axis_title(tlatex) == shown.replace("<", r"$\mathregular{").replace(">", "}$")


@given(
    st.lists(st.sampled_from([*"{}$\\#_^ a%'", "_{", "#mu", "#bar{", "#frac{", "}"]), max_size=8)
)
def test_every_title_can_be_drawn(parts):
    title = axis_title("".join(parts))
    if title.replace(r"\$", "").count("$"):
        assert MathTextParser("path").parse(title).width >= 0


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((1.3029, 0.4909, 0.5298), "1.30 +0.53 / -0.49"),
        ((172.512, 0.0812, 0.124), "172.512 +0.124 / -0.081"),
        ((-1e-9, 1e-9, 0.37), "0.00 +0.37 / -0.00"),
        ((2.0, 1.0, float("inf")), "2.0 +\N{INFINITY} / -1.0"),
    ],
)
def test_digits_match(numbers, text):
    assert plus_minus(*numbers) == text.replace("-", "\N{MINUS SIGN}")


def test_limits_on_a_cross_section():
    builder = stc.ModelBuilder().add_signal("s", 30).add_background("b", 100)
    scan = stc.mass_scan(dict.fromkeys((1, 2), builder.add_data(110).build()))
    pb, median = {1: 5.0, 2: 0.5}, scan.limits[0].expected[2]
    plt.close(figure := stc.plot.brazil(scan, scale=pb, theory=pb))
    lines = figure.axes[0].lines
    assert lines[0].get_ydata() == pytest.approx([5 * median, 0.5 * median])
    assert list(lines[-1].get_ydata()) == [5, 0.5]
    with pytest.raises(stc.InputError, match="at the mass 2"):
        stc.plot.brazil(scan, scale={1: 5.0})
