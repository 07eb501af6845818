import csv
import io
import pickle
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.common import Table
from stc_hep.inference.results import Number, exact, measured, number, plain_number, to_csv
from tests.models import lognormal
from tests.reference import CARDS

NAMES = [
    r"\input{x} $a_b^c$ & 5% #1 ~",
    "[1] <b>|*x*`'\"",
    "*t^^Mt\n}{",
    "=cmd|' /C x'!A0",
    "a;@b",
    "μ→ττ é 中 😀",
    "--" + "W" * 4000,
]


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (number(0.827, 0.119), "0.83 ± 0.12"),  # These two are the PDG's own examples.
        (number(0.827, 0.367), "0.8 ± 0.4"),
        (number(5.4321, 0.354), "5.43 ± 0.35"),
        (number(5.4321, 0.355), "5.4 ± 0.4"),
        (number(5.4321, 0.949), "5.4 ± 0.9"),
        (number(5.4321, 0.95), "5.4 ± 1.0"),
        (number(5.4321, 0.0996), "5.43 ± 0.10"),
        (number(12345.6, 678), "12300 ± 700"),
        (number(-0.004, 0.2), "0.00 ± 0.20"),
        (number(2.871e-7, 3.1e-8), "(2.87 ± 0.31)e-7"),
        (number(123456789, 2e6), "(1.235 ± 0.020)e8"),
        (measured(0.666, 1.0, 1.456), "1.00 +0.46/-0.33"),
        (measured(0, 0, 0.62), "0.0 +0.6/-0.0"),
        (measured(0.5, 1, float("inf")), "1.0 +inf/-0.5"),
        (number(0.00123456, bound="<"), "< 0.00123"),
        (number(1234.5, 3e-13), "1235"),
        (exact(1234567890), "1234567890"),
        (exact(125.38), "125.38"),
        (number(None), ""),
    ],
)
def test_the_rule_of_the_pdg(cell, text):
    assert plain_number(cell) == plain_number(pickle.loads(pickle.dumps(cell))) == text


@given(st.floats(-1e9, 1e9), st.floats(1e-30, 1e30))
def test_a_value_and_its_error_end_together_and_stay_close(ratio, error):
    value = ratio * error
    own = Number("", value, error).rounded()
    assert len({len(text.partition(".")[2]) for text in (own.value, *own.errors)}) == 1
    assert float(f"{own.errors[0]}e{own.power}") == pytest.approx(error, rel=0.15)
    assert float(f"{own.value}e{own.power}") == pytest.approx(value, rel=1e-13, abs=0.15 * error)


@given(st.text('=+-@; \t\r\n",a1', max_size=6))
def test_no_cell_is_a_formula(name):
    text = to_csv([Table(name, [(name, number(1, 0.2))], (name, name))] * 2, None)
    for delimiter in ",;":
        for cell in (x for row in csv.reader(io.StringIO(text), delimiter=delimiter) for x in row):
            assert cell.strip()[:1] not in ("=", "@")
            assert cell.strip()[:1] not in ("+", "-") or cell[1:2] == "1"


@pytest.fixture(scope="module")
def results():
    builder = stc.ModelBuilder(poi="r_$")
    for at, name in enumerate(NAMES):
        builder.add_signal("s", 5, channel=name).add_background(name, 20 + at, channel=name)
        builder.add_data(27, channel=name).add_lognormal(name, 1.1, processes=name)
    model, small = builder.build(), lognormal()
    methods = (stc.fit, stc.yields, stc.impacts, stc.upper_limit, stc.channel_compatibility)
    others = (stc.significance, stc.hypotest, stc.likelihood_scan, stc.uncertainty_breakdown)
    others += (stc.goodness_of_fit, stc.confidence_region, lambda model: stc.mass_scan({1: model}))
    return [method(model) for method in methods] + [method(small) for method in others]


def test_every_format_keeps_its_columns(results):
    for result in results:
        assert result.to_latex().isascii()
        for block in result.to_markdown().split("\n\n"):
            assert len({line.replace(r"\|", "").count("|") for line in block.splitlines()}) == 1
            assert "<" not in block
        for block in result.to_csv().split("\n\n"):
            assert len({len(row) for row in list(csv.reader(io.StringIO(block)))[1:]}) == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_whatever_the_names_hold(results, tmp_path):
    body = "\n".join(result.to_latex({"s": r"$t\bar{t}$ & 5%"}) for result in results)
    text = rf"\documentclass{{article}}\begin{{document}}{chr(10)}{body}\end{{document}}"
    (tmp_path / "note.tex").write_text(text)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "note.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1000:]


def test_the_command_line_writes_a_table_by_its_suffix(tmp_path):
    words = ["yields", str(CARDS / "hard/few_events.txt"), "--table"]
    assert main([*words, str(tmp_path / "yields.csv")]) == 0
    assert (tmp_path / "yields.csv").read_text().startswith("process,")
    assert main([*words, str(tmp_path / "yields.xls")]) == 2
