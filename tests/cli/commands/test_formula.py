import argparse
import json

import pytest

from stc_hep import InputError, StcWarning
from stc_hep.cli.commands._formula import register


@pytest.fixture
def formula(capsys):
    def run(line):
        parser = argparse.ArgumentParser()
        register(parser.add_subparsers())
        args = parser.parse_args(["formula", *line.split()])
        args.run(args)
        text = capsys.readouterr().out
        return json.loads(text) if args.json else text

    return run


@pytest.mark.parametrize(
    "background",
    ["-b 100 --delta 0.2", "-b 60 -b 40 --tau 0.25", "-m 25 --tau 0.25", "-b 100 --control 25"],
)
def test_every_way_to_give_the_background(formula, background):
    found = formula(f"-s 30 {background} --json")
    values = found["z_discovery"], found["z_exclusion"], found["limit_clsb"]
    assert values == pytest.approx((1.2370049, 1.4247321, 1.1447066))


def test_observed_counts_give_the_answers_of_combine(formula):
    found = formula("-s 30 -n 130 -m 25 --tau 0.25 --json")
    assert found["observed_z"] == pytest.approx(1.237005)
    assert found["observed_limit_cls"] == pytest.approx(2.222841, rel=0.01)


def test_bins_and_regions(formula):
    bins = formula("-s 7 13 25 22 11 4 -b 70 69 73 75 67 63 --delta 0.2 --json")
    assert bins["limit_clsb"] == pytest.approx(0.699585, rel=1e-5)
    assert "3.5628" in formula("-s 4 9 15 -b 40 22 6 --control 300 35 -b 12 10 9 --control 20 140")


def test_json_has_null_for_infinity(formula):
    with pytest.warns(StcWarning, match="infinite: z_discovery"):
        assert formula("-s 3 -b 0 --json")["z_discovery"] is None


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-s 1", "Give --background"),
        ("-s 1 2 -b 3", "1 number"),
        ("-s 1 -b 3 -b -1", r"--background\[0\] is -1"),
        ("-s 1 -b 3 --delta 0.1 0.2", "--delta has 2"),
        ("-s 1 2 -b 3 4 -n 5", "one bin"),
        ("-s 1 -m 3", "needs a positive --tau"),
        ("-s 1 -b 3 -b 4 --control 5", "once for each"),
        ("-s 1 -b 3 --control 5 --delta 0.1", "does not go with"),
        ("-s 1 -b 3 --cl 95", "cl must"),
    ],
)
def test_bad_input(formula, line, message):
    with pytest.raises(InputError, match=message):
        formula(line)


def test_delta_as_a_percentage(formula):
    found = formula("-s 30 -b 100 --delta 20% --json")
    assert found["z_discovery"] == pytest.approx(1.2370049)
