import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
from numpy.typing import ArrayLike

import stc_hep as stc
from stc_hep.common import Names, PathType, advice, checked, speaking_as
from stc_hep.inference.parallel import executor


def echo(annotation):
    def function(value):
        return value

    function.__annotations__ = {"value": annotation}
    return checked(function)


@pytest.mark.parametrize(
    ("annotation", "given", "received"),
    [
        (float, 3, 3),
        (float, np.float32(0.5), 0.5),
        (float, np.array(2.0), 2.0),
        (float, Decimal("0.5"), 0.5),
        (int, 1e5, 100_000),
        (int, np.int8(3), 3),
        (bool, 0, False),
        (bool, np.True_, True),
        (bool, None, None),
        (PathType, Path("a"), Path("a")),
        (Names, "ab", "ab"),
        (Names, (name for name in "ab"), ["a", "b"]),
        (Names, {"a": 1}.keys(), ["a"]),
        (Names, {"a": 1}, {"a": 1}),
        (Names, np.array(["a"]), ["a"]),
        (tuple[float, float], [0, np.inf], [0, np.inf]),
        (Mapping[str, tuple[float, float]], {"a": iter([0, 1])}, {"a": (0, 1)}),
        (ArrayLike | None, {1: 2.0}.values(), [2.0]),
        (Sequence[str], "ab", ["ab"]),
        (Mapping[str, float], {"a": "1e-3"}, {"a": 0.001}),
        (Mapping[str, tuple[float, float]], {"a": ("0", 5)}, {"a": [0, 5]}),
        (Mapping[str, float] | None, [], {}),
        (Literal["a", "b"], "b", "b"),
        ("NotImportedYet", 1, 1),
    ],
)
def test_what_can_serve_is_taken(annotation, given, received):
    assert echo(annotation)(given) == received


@pytest.mark.parametrize(
    ("annotation", "given", "words"),
    [
        (float, "0.95", "a number, not '0.95'"),
        (float, np.ones(2), "a number, not an array"),
        (float, 1j, "a number"),
        (float | None, 10**400, "a number"),
        (int, 2.5, "a whole number, not 2.5"),
        (bool, "False", "True or False"),
        (PathType, 3, "a path, not 3"),
        (Sequence[PathType], "ab", "a list of paths"),
        (Names | Mapping[str, float], {"a": "x"}, "a dict from strings to numbers"),
        (Mapping[str, tuple[float, float]], {"mu": 5}, "pairs of numbers, not {'mu': 5}"),
        (Callable[..., float], 1, "a function"),
        (ArrayLike, [[1], [1, 2]], "array of numbers"),
        (stc.Toys, stc.Toys, "not the class Toys itself"),
    ],
)
def test_the_rest_is_named(annotation, given, words):
    with pytest.raises(
        stc.InputError, match=f"In function\\(\\), value must be .*{words}"
    ) as caught:
        echo(annotation)(value=given)
    assert isinstance(caught.value, TypeError)


def inner(first, *, rebin: int = 1):
    return len(first)


@checked(options=[inner])
def outer(first, *, seed: int = 0, **options):
    """Passes its options on."""
    return inner(first, **options)


@checked
@dataclass(frozen=True)
class Point:
    x: float


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: outer([], rebni=2), "no argument 'rebni'. Did you mean 'rebin'"),
        (lambda: outer([], rebin="2"), "rebin must be a whole number"),
        (lambda: outer(), "missing a required argument: 'first'"),
        (lambda: outer([], 1), "seed, rebin by name only"),
        (lambda: Point("1"), r"In Point\(\), x must be a number"),
    ],
)
def test_keywords_counts_and_constructors(call, words):
    with pytest.raises(stc.InputError, match=words):
        call()


def test_none_stands_for_an_empty_default():
    assert stc.plot.Label(experiment=None) == stc.plot.Label()


def test_an_error_from_inside_the_function_is_left_alone():
    with pytest.raises(TypeError, match="has no len") as caught:
        outer(5)
    assert not isinstance(caught.value, stc.InputError)


def test_signatures_docstrings_and_pickles_stay():
    assert list(inspect.signature(outer).parameters) == ["first", "seed", "options"]
    assert outer.__doc__ == "Passes its options on."
    assert pickle.loads(pickle.dumps(stc.mass_scan)) is stc.mass_scan
    assert pickle.loads(pickle.dumps(stc.Toys(1e3, seed=1))) == stc.Toys(1000, seed=1)


def test_advice_is_in_the_words_of_the_program_also_on_workers():
    def words(payload=None, task=None):
        return advice("bound=", stc="--bound")

    assert words() == "bound="
    with speaking_as("stc-combine"):
        assert str(stc.InputError(f"It is cut short. {words()}")) == "It is cut short."
    with speaking_as("stc"), executor(None, workers=2) as pool:
        assert {found for _, found in pool.run(words, range(2))} == {"--bound"}
