"""Shapes that are functions of an observable, for bump hunts and smooth backgrounds.

Give one to `ModelBuilder.add_signal` or `add_background` in place of a histogram. A shape is
normalised over the range of the channel's observables, so it needs no normalisation of its own.

Each parameter of a shape may be a number, a `stc_hep.Parameter`, a `spline`, or a formula as text,
such as ``"MH * (1 + 0.01 * scale)"``. The names in a formula are those of parameters that are
declared anywhere in the model, and of observables. The argument ``x`` of a shape names its
observable. A channel's first observable is also called ``x``, and its second ``y``.

To read the code, start with `_standard.py`, which has the usual shapes, and then `_combined.py`.
They only describe a shape. `stc_hep.model.shapes` evaluates it.
"""

from ._combined import (
    choice,
    conditional,
    convolution,
    formula,
    histogram,
    mixture,
    morph,
    product,
    spline,
    steps,
)
from ._standard import (
    bernstein,
    bifurcated_gaussian,
    breit_wigner,
    chebychev,
    crystal_ball,
    double_crystal_ball,
    exponential,
    gaussian,
    landau,
    polynomial,
    power_law,
    voigtian,
)

__all__ = [
    "bernstein",
    "bifurcated_gaussian",
    "breit_wigner",
    "chebychev",
    "choice",
    "conditional",
    "convolution",
    "crystal_ball",
    "double_crystal_ball",
    "exponential",
    "formula",
    "gaussian",
    "histogram",
    "landau",
    "mixture",
    "morph",
    "polynomial",
    "power_law",
    "product",
    "spline",
    "steps",
    "voigtian",
]
