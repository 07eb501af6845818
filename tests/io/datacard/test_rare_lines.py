"""Lines that no recorded card has, against the likelihood of Combine v10.6.0."""

import pytest

from tests.cards import COUNTING, SHAPES

LINES = "a lnN 1.1 1.2 - 1.2 -\nb lnN - 1.3 0.9/1.05 - 0.8\n"

# A card, and points with Combine's NLL there minus that at the start values.
ANSWERS = {
    "dFD": (
        COUNTING + "d dFD 4 - 0.2 - 0.1 -0.5\ne dFD2 8 0.3 - 0.1 - -",
        [
            ({"r": 0.87, "d": -0.56, "e": 0.88}, 0.711254),
            ({"r": 0.77, "d": 0.28, "e": 0.64}, -0.072973),
        ],
    ),
    "dFD_shape": (
        SHAPES + "d dFD 4 -0.3 0.2",
        [({"r": 0.87, "d": -0.56}, 0.483787), ({"r": 1.18, "d": -1.14}, 2.070568)],
    ),
    "gmN_mc": (
        SHAPES + "n gmN 120 - 0.5\njes shape 1 1\nsr autoMCStats 0",
        [
            (
                {
                    "r": 0.83,
                    "n": 90.86,
                    "jes": -0.63,
                    "prop_binsr_bin0": 0.44,
                    "prop_binsr_bin1": 0.17,
                    "prop_binsr_bin2": -0.98,
                },
                7.7831,
            )
        ],
    ),
    "gmN_mc_poisson": (
        SHAPES + "n gmN 4 - 15\nsr autoMCStats 250",
        [
            (
                {
                    "r": 0.75,
                    "n": 4.37,
                    "prop_binsr_bin0": 0.44,
                    "prop_binsr_bin1_sig": 20.7,
                    "prop_binsr_bin1_bkg": 160.81,
                    "prop_binsr_bin2_sig": 48.11,
                    "prop_binsr_bin2_bkg": 109.48,
                },
                3.596309,
            )
        ],
    ),
    "gmN_mc_zero": (
        SHAPES + "n gmN 0 8 -\nsr autoMCStats 0",
        [
            (
                {
                    "r": 1.13,
                    "n": 0.83,
                    "prop_binsr_bin0": -1.25,
                    "prop_binsr_bin1": -0.63,
                    "prop_binsr_bin2": 0.44,
                },
                1.047214,
            )
        ],
    ),
    "merge": (
        COUNTING + LINES + "nuisance edit merge * sr a b",
        [
            ({"r": 0.87, "a": -0.56, "b": 0.88}, 3.710533),
            ({"r": 0.77, "a": 0.28, "b": 0.64}, -0.138208),
        ],
    ),
    "split": (
        COUNTING + LINES + "nuisance edit split * cr a c d 1.1 0.9/1.4",
        [
            ({"r": 0.87, "a": -0.56, "b": 0.88, "c": -1.14, "d": 0.28}, 1.914286),
            ({"r": 1.13, "a": -0.87, "b": -1.25, "c": -0.63, "d": 0.44}, 1.469011),
        ],
    ),
    "flip": (
        COUNTING
        + LINES
        + "nuisance edit flip * * b n2p\nnuisance edit flip wjets sr b p2n\n"
        + "nuisance edit flip top * a p2n",
        [
            ({"r": 0.87, "a": -0.56, "b": 0.88}, -0.489791),
            ({"r": 0.77, "a": 0.28, "b": 0.64}, 0.729114),
        ],
    ),
    "addq": (
        COUNTING
        + LINES
        + "nuisance edit add top * a lnN 0.9/1.3 addq\nnuisance edit add wjets sr b lnN 1.2 addq",
        [
            ({"r": 0.87, "a": -0.56, "b": 0.88}, 3.47956),
            ({"r": 0.77, "a": 0.28, "b": 0.64}, -0.568189),
        ],
    ),
    "twice": (
        COUNTING + LINES + LINES,
        [
            ({"r": 0.87, "a": -0.56, "b": 0.88}, 7.0155),
            ({"r": 0.77, "a": 0.28, "b": 0.64}, -0.38089),
        ],
    ),
    "gmM_twice": (
        COUNTING + "m gmM - 0.1 - - -\nm gmM - - 0.1 - -",
        [({"r": 0.87, "m": 0.89}, 0.980066), ({"r": 1.18, "m": 0.77}, 3.276359)],
    ),
    "ratio": (
        COUNTING + "p param 2 0.2\nk rateParam sr top @0^(1/3)*(7/2)*@0*1/6+010/16 p",
        [({"r": 0.87, "p": 1.77}, 0.964459), ({"r": 1.18, "p": 1.54}, 2.778607)],
    ),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_likelihood_is_combines(read, name):
    text, points = ANSWERS[name]
    model = read(text)
    for values, rise in points:
        assert set(model.parameters) == set(values)
        assert model.nll(values) - model.nll() == pytest.approx(rise, abs=1e-5)
