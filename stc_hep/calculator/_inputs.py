"""The histograms and uncertainties of a `StatTestCalculator`, turned into models and formulas.

In toys, a relative uncertainty delta multiplies a yield by a random factor of mean 1 and standard
deviation delta, as in the paper that `_calculator.py` cites. The factor is Gaussian or lognormal.
The lognormal of `ModelBuilder` has median 1, so the yield is rescaled to make the mean 1:

    factor = exp(sigma * theta - sigma^2 / 2),    sigma^2 = ln(1 + delta^2),

where theta is a nuisance parameter with a unit Gaussian constraint. In asymptotic results, the
background is instead constrained by a control region with 1 / delta^2 events.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.formulas import amount
from stc_hep.inference.analysis import Datasets, Statistic, alternative_to
from stc_hep.inference.results import ChannelYields, YieldsResult
from stc_hep.model import Model, ModelBuilder
from stc_hep.model.templates import (
    Template,
    align,
    as_template,
    is_histogram,
    reference_of,
    sizes_for,
    unknown_order,
)

_LEAST_MEAN = 1e-9
"""The floor on an expected count, which keeps the logarithm of the likelihood ratio finite."""

_LEAST_DELTA = 1e-6
"""The floor on delta, which keeps the 1 / delta^2 events of a control region finite."""


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``options``, and otherwise raise `InputError`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}.")
    return value


class Inputs:
    """The calculator's histograms and uncertainties, checked and with their bins matched.

    The keys of ``histograms`` are the names of the calculator's arguments. ``is_reordered`` says
    that the histograms were first given with their bins in different orders, so that a plain array
    of uncertainties cannot be matched to them.
    """

    def __init__(
        self,
        histograms: Mapping[str, Template],
        delta: Any,
        delta_s: Any,
        *,
        per_bin: bool,
        is_reordered: bool,
    ) -> None:
        for name in ("signal_hist", "background_hist"):
            if name not in histograms:
                raise InputError(f"There is no {name}. Give it to the constructor or import_data.")
        aligned = align(histograms)
        histograms, self._is_reordered = aligned.templates, is_reordered or aligned.is_reordered
        self.signal, self.background = histograms["signal_hist"], histograms["background_hist"]
        self.data, self.per_bin = histograms.get("data"), per_bin
        self.delta, self.delta_s = self._width("delta", delta), self._width("delta_s", delta_s)

    def _width(self, name: str, given: Any) -> Array:
        """Return a relative uncertainty as an array with one entry, or with one for each bin."""
        if is_histogram(given) and len(given.axes) == 1:
            given = as_template(given, name)
        if isinstance(given, Template):
            reference = reference_of([self.signal, self.background])
            width = amount(name, sizes_for(given, reference, self._is_reordered, name))
        else:
            width = amount(name, 0 if given is None else given).ravel()
            if len(width) > 1 and self._is_reordered:
                raise unknown_order(name)
        if len(width) != 1 and not (self.per_bin and len(width) == len(self.signal.values)):
            raise InputError(
                f"{name} has {len(width)} entries. Give one or, if uncorrelated, one for each bin."
            )
        return width

    def closed_form(
        self, independent: Callable[..., Any], shared: Callable[..., Any], **options: Any
    ) -> float:
        """Evaluate the closed form that matches the correlation of the background uncertainty.

        ``independent`` is the formula for one control region per bin, and ``shared`` is the formula
        for one control region that all bins share.
        """
        s, b = self.signal.values, self.background.values
        if self.per_bin or not self.delta.any():
            return float(independent(s, b, delta=self.delta, axis=0, **options))
        return float(shared(s, [b], [self.delta**-2], **options))

    def model(self, prior: str | None, *, control_region: bool = False) -> Model:
        """Build the model, in which each uncertainty is a factor of mean 1 that follows ``prior``.

        With ``control_region``, the background is constrained by a control region instead.
        """
        builder = ModelBuilder()
        signal = self._vary(builder, "signal", self.signal, self.delta_s, prior)
        background = self.background.values
        if not control_region:
            background = self._vary(builder, "background", self.background, self.delta, prior)
        elif self.delta.any():
            events = np.maximum(self.delta, _LEAST_DELTA) ** -2
            builder.add_control_region(
                "delta", events, processes="background", per_bin=self.per_bin
            )
        builder.add_signal("signal", signal).add_background("background", background)
        return (builder if self.data is None else builder.add_data(self.data.values)).build()

    def _vary(
        self,
        builder: ModelBuilder,
        process: str,
        nominal: Template,
        delta: Array,
        prior: str | None,
    ) -> Array:
        """Add a factor of mean 1 to a process, and return its yields at the factor's median."""
        if not delta.any():
            return nominal.values
        name = f"delta_{process}"
        where: dict[str, Any] = {"processes": process, "per_bin": self.per_bin}
        if choice("With an uncertainty, prior", prior, ("lognormal", "gauss")) == "gauss":
            builder.add_normal(name, delta, **where)
            return nominal.values
        variance = np.log1p(delta**2)
        builder.add_lognormal(name, np.exp(np.sqrt(variance)), **where)
        return np.asarray(nominal.values * np.exp(-variance / 2))

    def nominal_ratio(self) -> Statistic:
        """Return the statistic -2 ln(L(mu) / L(0)) at the nominal yields, without any fit.

        To test mu = 0, it is -2 ln(L(0) / L(1)).
        """
        s, b = self.signal.values, self.background.values

        def ratio(data: Datasets, mu: float) -> Array:
            tested, other = (np.maximum(x * s + b, _LEAST_MEAN) for x in (mu, alternative_to(mu)))
            return np.asarray(2 * ((tested - other).sum() - data.counts @ np.log(tested / other)))

        return Statistic(ratio, vectorized=True, name="clsb")

    def yields(self, signal: bool, background: bool) -> YieldsResult:
        """Return the input yields of the chosen processes and their uncertainties, for a plot."""
        parts = {"Signal": (self.signal, self.delta_s), "Background": (self.background, self.delta)}
        chosen = [name for name, shown in zip(parts, (signal, background), strict=True) if shown]
        processes = {name: parts[name][0].values for name in chosen}
        errors = {name: np.abs(processes[name]) * parts[name][1] for name in chosen}
        add = np.linalg.norm if self.per_bin else np.sum
        integrals = {name: float(add(error)) for name, error in errors.items()}
        given = (self.background, self.signal, self.data)
        binning = next((t for t in given if t and t.edges is not None), self.signal)
        zeros = np.zeros(len(binning.values))
        channel = ChannelYields(
            edges=np.arange(len(zeros) + 1.0) if binning.edges is None else binning.edges,
            label=binning.label,
            data=None if self.data is None else self.data.values,
            signals=("Signal",) * signal,
            processes=processes,
            errors=errors,
            integral_errors=integrals,
            total=sum(processes.values(), zeros),
            total_error=np.sqrt(sum((error**2 for error in errors.values()), zeros)),
            total_integral_error=float(np.linalg.norm(list(integrals.values()))),
        )
        return YieldsResult(
            method="input",
            data="observed",
            model_hash="",
            stage="prefit",
            mu=1.0,
            channels={"main": channel},
        )
