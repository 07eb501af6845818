import json
import shutil
import subprocess
import sys

import pytest

import stc_hep as stc
from stc_hep.cli import main
from tests.reference import CARDS, ROOT

SHAPE = str(CARDS / "features/shape.txt")
HARD = json.loads((CARDS / "hard/expected.json").read_text())


def output(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("row", HARD, ids=lambda row: f"{row['card']} {row['command']}")
def test_hard_cases(capsys, row):
    result = output(capsys, *row["command"].split(), CARDS / "hard" / row["card"])
    assert result[row["key"]] == pytest.approx(row["value"], rel=row["relative_tolerance"], abs=0)


@pytest.mark.parametrize(
    ("command", "keys"),
    [
        ("limit", {"observed", "expected", "observed_error"}),
        ("significance", {"z", "p_value", "p_value_error"}),
        ("hypotest", {"cls", "clsb", "clb", "cls_error"}),
        ("fit", {"mu_hat", "mu_interval", "parameters", "feldman_cousins"}),
    ],
)
def test_the_main_commands_share_their_flags(capsys, command, keys):
    flags = ["--mass", 125, "--cl", 0.9, "--toys", "1e3", "--seed", 1, "--workers", 1]
    result = output(capsys, command, CARDS / "hard/few_events.txt", *flags)
    assert all(result[key] is not None for key in keys)
    assert "Asimov" in output(capsys, command, SHAPE, "--blind")["data"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["limit", SHAPE],
        ["hypotest", SHAPE, "--toys", "300"],
        ["fit", SHAPE],
        ["scan", SHAPE, "-P", "r=-1,3", "-P", "jes", "--points", "5"],
        ["impacts", SHAPE],
        ["breakdown", SHAPE, "--group", "shapes=jes,res"],
        ["yields", SHAPE, "--postfit"],
        ["gof", SHAPE, "--toys", "300"],
        ["interval", SHAPE, "--toys", "200"],
        ["mass-scan", f"100={SHAPE}", f"200={SHAPE}"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_commands_print_save_and_plot(capsys, tmp_path, arguments):
    assert (
        main([*arguments, "-o", str(tmp_path / "r.json"), "--plot", str(tmp_path / "p.png")]) == 0
    )
    assert str(stc.load_result(tmp_path / "r.json")) in capsys.readouterr().out
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_injected_signal(capsys):
    assert output(capsys, "fit", SHAPE, "--asimov", 2)["mu_hat"] == pytest.approx(2, abs=1e-4)
    assert output(capsys, "fit", SHAPE, "--postfit-asimov", 3)["mu_hat"] == pytest.approx(
        3, abs=1e-4
    )
    assert "seed 7" in output(capsys, "fit", SHAPE, "--toy-data", "1,7")["data"]


def test_batch_jobs_merge(capsys, tmp_path):
    paths = [tmp_path / "1", tmp_path / "2"]
    jobs = [
        output(capsys, "significance", SHAPE, "--toys", 900, "--seed", p.name, "--save-toys", p)
        for p in paths
    ]
    assert main(["merge", *map(str, paths), "-o", str(tmp_path / "all")]) == 0
    capsys.readouterr()
    merged = output(capsys, "significance", SHAPE, "--from-toys", tmp_path / "all")
    assert merged["p_value"] == pytest.approx((jobs[0]["p_value"] + jobs[1]["p_value"]) / 2)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["limit", "missing.txt"], 2, "missing.txt"),
        (["limit", SHAPE, "--cl", "95"], 2, "0.95"),
        (["significance", SHAPE, "--importance"], 2, "--toys"),
        (["significance", SHAPE, "--toys", "-5"], 2, "number of toys"),
        (["limit", SHAPE, "-o", "no/such/folder.json"], 2, "create the folder"),
        (["limit", "card.txt", "-o", "card.txt"], 2, "overwritten"),
        (["mass-scan", "1=card.txt", "-o", "card.txt"], 2, "overwritten"),
        (["limit", SHAPE, "--plot", "plot.docx"], 2, ".png"),
        (["limit", SHAPE, "--toys", "500", "--grid", "0.1,0.2"], 1, "ends too early"),
    ],
)
def test_errors_have_exit_codes_and_no_output(
    capsys, tmp_path, monkeypatch, arguments, code, message
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CARDS / "hard/faint.txt", "card.txt")
    assert main([*arguments, "--json"]) == code
    captured = capsys.readouterr()
    assert captured.out == ""
    assert message in captured.err


def test_a_flag_that_a_limit_cannot_follow_gets_a_notice(capsys):
    assert main(["limit", SHAPE, "--bound", "r=0,1"]) == 0
    assert "float from 0 up" in capsys.readouterr().err


def test_the_demo(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    assert err == ""
    line = next(line for line in out.splitlines() if "CL limit" in line)
    asymptotic, toys, _, error = line.split()[3:]
    assert float(toys) == pytest.approx(float(asymptotic), abs=5 * float(error))
    assert (tmp_path / "stc_demo.png").exists()


def test_a_counting_limit_imports_nothing_heavy():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "stc_hep",
        "limit",
        CARDS / "hard/faint.txt",
    ]
    log = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "numpy" in imported
    assert not imported & {"uproot", "awkward", "hist", "matplotlib", "scipy", "distributed"}
