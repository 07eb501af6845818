"""Datasets and fixed histograms, with their observables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array, InputError, nearest
from stc_hep.io.roofit.stream import RealVariable, RooObject, binned_data, event_data, real_variable
from stc_hep.io.root import RootFile
from stc_hep.model.shapes import Context, Density, Grid, Observable, centres

_WEIGHT = "__WEIGHT__"
"""The branch that Combine takes the weights of a tree from."""


@dataclass(frozen=True, eq=False)
class Binned:
    """A histogram, with one axis for each observable."""

    observables: tuple[Observable, ...]
    values: Array
    variances: Array | None = None

    def has_bins_of(self, other: "Binned") -> bool:
        """Return whether both have the same edges and, if there are several, the same axes."""
        return self.values.shape == other.values.shape and all(
            np.allclose(own.edges, its.edges, rtol=0, atol=1e-6 * np.diff(own.edges).min())
            and (own.name == its.name or len(self.observables) == 1)
            for own, its in zip(self.observables, other.observables, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Unbinned:
    """Events, with their values of each variable by name, and their weights.

    ``variables`` may hold more than the shapes depend on, and some of those may have no range.
    """

    variables: tuple[RealVariable | Observable, ...]
    columns: dict[str, Array]
    weights: Array


def observable(variable: RealVariable | Observable) -> Observable:
    """Return the observable that a variable is."""
    if isinstance(variable, Observable):
        return variable
    label = (variable.title or variable.name) + (f" [{variable.unit}]" if variable.unit else "")
    return Observable(variable.name, variable.edges, label)


def dataset(source: RooObject, file: RootFile) -> Binned | Unbinned:
    """Return the contents of a RooDataHist or RooDataSet."""
    if source.is_a("RooDataHist"):
        return histogram(source)
    found = event_data(source, file)
    if not all(np.isfinite(each).all() for each in (found.weights, *found.columns.values())):
        raise source.fault("has an event with a value that is not finite")
    return Unbinned(found.variables, found.columns, found.weights)


def histogram(source: RooObject) -> Binned:
    """Return the contents of a RooDataHist."""
    found = binned_data(source)
    if not (np.abs(found.values) < 1e100).all():
        raise InputError(f"{source.source.where}: {source!r} has a bin that is not finite.")
    return Binned(tuple(map(observable, found.variables)), found.values, found.variances)


def histogram_inputs(source: RooObject) -> list[RooObject]:
    """Return the input of a RooHistPdf or RooHistFunc for each axis of its histogram."""
    inputs = source.many("_pdfObsList" if "_pdfObsList" in source else "_depList")
    own = source.many("_histObsList") if source.get("_histObsList") else inputs
    by_name = {axis.name: given for axis, given in zip(own, inputs, strict=False)}
    axes = [axis.name for axis in source.one("_dataHist").many("_vars")]
    if set(axes) != set(by_name):
        raise source.fault("has other variables than its histogram")
    return [by_name[name] for name in axes]


def as_binned(source: RooObject) -> Binned | None:
    """Return the histogram of a RooHistPdf that is only a histogram, and otherwise None."""
    if source.kind != "RooHistPdf" or source.integer("_intOrder"):
        return None
    found, inputs = histogram(source.one("_dataHist")), histogram_inputs(source)
    if not all(each.is_a("RooRealVar") for each in inputs):
        return None
    pairs = zip(map(real_variable, inputs), found.observables, strict=True)
    return Binned(tuple(Observable(v.name, o.edges, o.label) for v, o in pairs), found.values)


def tree_events(file: RootFile, name: str, branch: str) -> Unbinned:
    """Return a branch of a TTree. As in Combine, its range is that of the events."""
    tree = file.get(name)
    with file.reading(repr(name)):
        if branch not in tree:
            hint = nearest(branch, tree.keys())
            raise InputError(f"{file.path}: the tree {name!r} has no branch {branch!r}. {hint}")
        values = np.asarray(tree[branch].array(library="np"), dtype=float)
        weights = tree[_WEIGHT].array(library="np") if _WEIGHT in tree else np.ones(len(values))
    if values.ndim != 1 or not np.isfinite(values).all() or len(np.unique(values)) < 2:
        raise InputError(f"{file.path}: {name}:{branch} must hold a finite number for each event.")
    axis = Observable(branch, np.linspace(values.min(), values.max(), 101), branch)
    return Unbinned((axis,), {branch: values}, np.asarray(weights, dtype=float))


def centre_bias(
    shapes: Mapping[str, Density], grid: Grid, value: Callable[[str], float]
) -> dict[str, float]:
    """Return the share of each shape's events that is misplaced by taking it at the bins' centres.

    That is the sum over the bins of ``|density(centre) * width - integral|``, at the start values.
    """
    ranges = {axis: edges[[0, -1]] for axis, edges in grid.items()}
    at, (points, volumes) = Context(ranges, lambda n: np.full((1, 1), value(n)), {}), centres(grid)
    with np.errstate(all="ignore"):
        return {
            name: float(
                abs(at.density(f, points, tuple(grid)) * volumes - at.shares(f, grid)).sum()
            )
            for name, f in shapes.items()
        }
