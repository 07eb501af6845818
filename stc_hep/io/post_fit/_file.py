"""``fitDiagnostics.root``, with the objects and the names that Combine gives it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import (
    Array,
    CalculationError,
    PathType,
    check_writable,
    checked,
    resolve_seed,
    warn,
    whole_number,
)
from stc_hep.inference import Diagnosis, diagnose, fit_datasets
from stc_hep.inference.analysis import ONE_SIGMA, Analysis, prior_intervals
from stc_hep.inference.diagnostics import FitTable
from stc_hep.inference.diagnostics.predictions import Estimate, Prefit, data_of, view_of
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import FitResult
from stc_hep.io.roofit.results import (
    RooFitResult,
    Variable,
    as_roofit,
    global_observables,
    stored_fit,
    stored_variables,
)
from stc_hep.io.root import (
    Stored,
    histogram,
    new_root_file,
    wide_tree,
    write_columns,
    write_objects,
)
from stc_hep.model import Model, likelihood_of, spec_of, with_dataset
from stc_hep.model.engine import Dataset

from ._shapes import Contents, Shapes
from ._trees import Fits, trees

MOST_DRAWS = 10**7

_MANY_BRANCHES, _MOST_NUMBERS = 100, 50_000_000
"""A tree with more branches than the first is written in one piece, if that is not too large."""


@checked
def write_fit_diagnostics(
    model: Model,
    path: PathType,
    *,
    overall: bool = False,
    draws: int = 2000,
    seed: int | None = None,
    blind: bool = False,
) -> FitResult:
    """Fit a model with and without a signal, and write Combine's ``fitDiagnostics.root``.

    The file has both fits as RooFitResults, their trees, and the shapes and normalisations before
    and after each fit, in the masked channels too. Scripts that read Combine's file can read it.

    Args:
        model: The model. Without data, the Asimov dataset at the start values is fitted.
        path: The ROOT file to write.
        overall: Whether to add histograms with the bins of all channels side by side, and the
            covariance between all bins.
        draws: How often to draw the parameters for the errors of the yields. Each error is then
            uncertain by a fraction of ``1 / sqrt(2 * draws)``. With 0, the errors are 0.
        seed: The seed of the draws. If it is None, one is drawn and reported in the result.
        blind: Whether to fit and store the Asimov dataset at the start values in place of the data.

    Returns:
        The fit with the signal strength free.

    Raises:
        InputError: If the file cannot be written, or a name cannot be that of a histogram in it.
        CalculationError: If the fit with the signal strength free fails.

    Examples:
        >>> import stc_hep as stc, uproot
        >>> builder = stc.ModelBuilder().add_signal("sig", [30, 0]).add_data([145, 100])
        >>> model = builder.add_background("bkg", [100, 100]).build()
        >>> round(stc.write_fit_diagnostics(model, "fitDiagnostics.root", seed=1).mu_hat, 2)
        1.5
        >>> with uproot.open("fitDiagnostics.root") as file:
        ...     print(file["shapes_fit_s/main/total"].values().round())
        [145. 100.]
    """
    draws, seed = whole_number("draws", draws, 0, MOST_DRAWS), resolve_seed(seed)
    check_writable(path)
    if blind or not model.has_data:
        whole = Analysis(model.unmask(), blind=True)
        filled = with_dataset(model.unmask(), whole.data, whole.label)
        model = filled.mask(model.masked) if model.masked else filled
    contents = Contents(norms=True, shapes=True, overall=overall, draws=draws, seed=seed)
    study = FitDiagnostics(model, Plan(mu=model.parameters[model.poi].start), contents)
    if study.free is None:
        raise CalculationError(study.failure)
    study.write(path)
    return replace(study.free.result, seed=seed)


@dataclass(frozen=True)
class Plan:
    """Which fits are made.

    Attributes:
        mu: The signal strength before the fit.
        fixed_mu: That of the background-only fit, or None to skip this fit.
        levels: The confidence levels of the signal strength's intervals, or None to skip the fit
            in which it is free.
        all_intervals: Whether the nuisance parameters and all those of interest get an interval.
        knows_truth: As in `Fits`.
    """

    mu: float = 1.0
    fixed_mu: float | None = 0.0
    levels: Sequence[float] | None = (ONE_SIGMA,)
    all_intervals: bool = False
    knows_truth: bool = True


class FitDiagnostics:
    """The fits of a model to its data, and to any ``more`` datasets, which only the trees get.

    Attributes:
        fixed: The background-only fit to the model's data, if it was made.
        free: The fit to them with the signal strength free, if it was made.
        failure: Why that fit failed, if it did.
        fits: The fits of all datasets.
    """

    def __init__(
        self, model: Model, plan: Plan, contents: Contents, more: Iterable[Dataset] = ()
    ) -> None:
        self._model, self._plan, self._contents = model, plan, contents
        self._view = view_of(model, like_combine=True)
        self._shapes = (
            Shapes(self._view, contents) if contents.norms or contents.predictions else None
        )
        others = [*spec_of(model).nuisances, *model.pois] if plan.all_intervals else []
        self.fixed: Diagnosis | None = None
        self.free: Diagnosis | None = None
        self.failure = ""
        if plan.fixed_mu is not None:
            try:
                unbounded = model.bound({model.poi: (-np.inf, np.inf)})
                self.fixed = diagnose(unbounded.freeze({model.poi: plan.fixed_mu}), (), others)
            except CalculationError as error:
                warn(f"The background-only fit failed, so there is no fit_b. {error}")
        if plan.levels is not None:
            try:
                self.free = diagnose(model, plan.levels, others)
            except CalculationError as error:
                self.failure = str(error)
        self.fits = self._tables(more)

    def _tables(self, more: Iterable[Dataset]) -> Fits:
        own, plan = likelihood_of(self._model), self._plan
        assert own.data is not None
        counts = 0, len(plan.levels or ())
        parts = [tuple(FitTable.failed(len(own.names), count, 1) for count in counts)]
        for table, found in zip(parts[0], (self.fixed, self.free), strict=True):
            if found is not None:
                found.enter(table, 0)
        mu = plan.fixed_mu or 0.0
        origins, observables = [self._nll_at(mu, own.data)], [own.data.observables]
        for data in more:
            parts.append(fit_datasets(self._model, data, plan.fixed_mu, plan.levels))
            origins.append(self._nll_at(mu, data))
            observables.append(data.observables)
        fixed, free = map(FitTable.join, zip(*parts, strict=True))
        joined = np.hstack(observables), np.hstack(origins)
        return Fits(self._model, (plan.mu, mu), fixed, free, *joined, plan.knows_truth)

    def _nll_at(self, mu: float, data: Dataset) -> Array:
        """Return the NLL of datasets at the start values with this strength, or 0 if infinite."""
        own = likelihood_of(self._model)
        nll = own.nll(np.repeat(np.append(mu, own.start[1:])[:, None], data.size, axis=1), data)
        return np.where(np.isfinite(nll), nll, 0.0)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The parameters at each stage, by Combine's name for it."""
        fits = {"fit_b": self.fixed, "fit_s": self.free}
        before = Prefit(self._view, {self._model.poi: self._plan.mu})
        return {"prefit": before, **{name: f.estimate for name, f in fits.items() if f is not None}}

    @single_threaded
    def write(self, path: PathType) -> None:
        """Write the file."""
        contents, data = self._contents, data_of(self._model)
        with new_root_file(path) as file:
            shapes = self._shapes if contents.predictions else None
            for name, branches in trees(self.fits, self._view, shapes).items():
                if _MANY_BRANCHES < len(branches) < _MOST_NUMBERS / len(self.fits.origin):
                    write_objects(file, {name: wide_tree(name, branches)})
                elif branches:
                    write_columns(file, name, branches)
            write_objects(file, dict(self._prefit()))
            for name, found in (("fit_b", self.fixed), ("fit_s", self.free)):
                if found is not None:
                    write_objects(file, dict(self._fit(name, found)))
            for number, (stage, estimate) in enumerate(self.estimates.items()):
                if self._shapes and contents.norms:
                    rng = np.random.default_rng([contents.seed, number])
                    write_objects(file, dict(self._shapes.objects(stage, estimate, data, rng)))

    def _prefit(self) -> Iterator[tuple[str, Stored]]:
        """Yield the nuisance parameters as their constraints alone determine them."""
        own, parameters = likelihood_of(self._model), spec_of(self._model.unmask()).parameters
        assert own.data is not None
        priors, variables = prior_intervals(own, own.data), []
        for name in spec_of(self._model).nuisances:
            p, prior = parameters[name], priors.get(own.index[name])
            variable = Variable(name, p.start, 0.0, p.low, p.high, p.fixed)
            if prior is not None:
                low, centre, high = prior
                sides = (centre - low, high - centre) if self._plan.all_intervals else None
                value = p.start if p.fixed else centre
                variable = replace(variable, value=value, error=(high - low) / 2, sides=sides)
            variables.append(variable)
        yield "nuisances_prefit", stored_variables("nuisances_prefit", variables)
        final = tuple(v for v in variables if v.error and not v.is_constant)
        constant = (*(v for v in variables if v.is_constant), *global_observables(self._model))
        result = RooFitResult(final, final, constant, np.diag([v.error**2 for v in final]))
        yield "nuisances_prefit_res", stored_fit("nuisances_prefit_res", result)

    def _fit(self, name: str, found: Diagnosis) -> Iterator[tuple[str, Stored]]:
        result = as_roofit(found.model, found.result)
        ranges: Mapping[str, tuple[float, float]] = {
            f"err{100 * cl:.0f}": ends
            for cl, ends in zip(self._plan.levels or (), found.ends, strict=False)
        }
        final = (
            replace(v, ranges=ranges) if v.name == found.model.poi else v for v in result.final
        )
        yield name, stored_fit(name, replace(result, final=tuple(final)))
        if self._contents.correlations and result.final:
            labels, key = [v.name for v in result.final], f"covariance_{name}"
            edges, title = np.arange(len(labels) + 1.0), "Correlation matrix of fit parameters"
            matrix = result.correlation
            yield (
                key,
                histogram(key, title, edges, matrix, labels=labels, precision="D", flips=True),
            )
