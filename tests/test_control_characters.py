"""Control characters in names reach neither the terminal nor a figure."""

import json
import subprocess
import sys
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.cli.combine import main as combine
from stc_hep.common import visible

ODD = "\x1b[2J\x07\x9b\u202e\uffff"
CARD = f"""bin a{ODD}
observation 12
bin a{ODD} a{ODD}
process s{ODD} b{ODD}
process 0 1
rate 3 10
n{ODD} lnN - 1.2
"""


def is_clean(text):
    letters = set(text) - {"\n"}
    return not {unicodedata.category(letter) for letter in letters} & {"Cc", "Cf", "Cs", "Cn"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("card.txt").write_text(CARD, encoding="utf-8")


@given(st.text(st.characters(max_codepoint=0x10FFFF)))
def test_any_text_can_stand_in_xml(text):
    element = ElementTree.Element("text")
    element.text = visible(text)
    assert (ElementTree.fromstring(ElementTree.tostring(element)).text or "") == visible(text)


def test_ordinary_text_stays():
    text = "t\N{COMBINING MACRON}t \N{RIGHTWARDS ARROW} \N{GREEK SMALL LETTER MU} $p_T$ \\ell"
    assert visible(text) == text


@pytest.mark.parametrize(
    ("program", "command"),
    [
        (main, "inspect card.txt"),
        (main, "fit card.txt"),
        (main, "combine-cards .=card.txt"),
        (main, f"limit card{ODD}\r.txt"),
        (main, f"limit card.txt --bound {ODD}"),
        (combine, f"-M MultiDimFit card.txt --algo singles -P n{ODD}"),
    ],
    ids=lambda value: ascii(value)[:20] if isinstance(value, str) else "",
)
def test_commands(program, command, capsys):
    program(command.split(" "))
    printed = "".join(capsys.readouterr())
    assert r"\x1b[2J" in printed
    assert is_clean(printed)


def test_the_parsers_own_errors(capsys):
    with pytest.raises(SystemExit):
        main(["limit", "card.txt", ODD])
    assert is_clean(capsys.readouterr().err)


def test_json_and_a_redirected_card_keep_the_true_names(capsys):
    assert main(["fit", "card.txt", "--json"]) == 0
    assert f"n{ODD}" in json.loads(capsys.readouterr().out)["parameters"]
    with open("both.txt", "w") as file:
        command = [sys.executable, "-Xutf8", "-m", "stc_hep", "combine-cards", "card.txt"]
        subprocess.run(command, stdout=file, check=True)
    assert f"n{ODD}" in stc.read_datacard("both.txt").parameters


def test_tables_and_figures():
    name = f"{ODD}\0\r\ud800"
    builder = stc.ModelBuilder(poi=f"mu{name}").add_signal(f"s{name}", stc.Template([3.0, 1.0]))
    builder.add_background(f"b{name}", stc.Template([9.0, 8.0], label=f"$x$ {name}"))
    model = builder.add_lognormal(f"n{name}", 1.2).build()
    fit, yields = stc.fit(model), stc.yields(model)
    for shown in (model, fit, yields):
        assert is_clean(str(shown) + shown._repr_html_())
    label = stc.plot.Label(experiment=name, status=name)
    figures = stc.plot.stack(yields, label=label), stc.plot.pulls(fit, names={f"n{name}": name})
    for figure, fonts in zip(figures, ("path", "none"), strict=True):
        with mpl.rc_context({"svg.fonttype": fonts}):
            stc.plot.save(figure, "plot.svg")
        plt.close(figure)
        assert ElementTree.parse("plot.svg").getroot().tag.endswith("svg")
        assert is_clean(Path("plot.svg").read_text(encoding="utf-8"))
