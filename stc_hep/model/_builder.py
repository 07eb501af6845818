"""The builder that users and file readers share."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from stc_hep.common import InputError, Names, checked, select, warn
from stc_hep.model.spec import (
    GAUSSIAN_RANGE,
    SHAPE_RANGE,
    Constraint,
    Convention,
    Factor,
    Linear,
    LogNormal,
    McStats,
    Parameter,
    Shape,
    Tabulated,
    control_count,
    linear_bounds,
    quantile_curve,
    unit_gaussian,
)
from stc_hep.model.templates import as_template, check_early, following

from ._assembly import Draft, assemble
from ._model import Model
from ._normalisation import Normalisation, read_sizes


class ModelBuilder:
    """Collects histograms and uncertainties, and builds a `Model`.

    A histogram is a ``hist`` or ``boost_histogram`` object, an uproot TH1, a `Template`, an array
    or a number. Every ``add_`` method returns the builder, so calls chain. Within a channel, bins
    are matched by their labels and edges.

    ``processes`` and ``channels`` take names or globs and default to all. Uncertainties of the
    same name share one parameter. With ``per_bin=True`` each bin gets a parameter of its own,
    ``<name>_<channel>_bin<j>``, and the size may be an array with one entry per bin.

    Args:
        poi: The name of the signal strength.
        convention: Whose interpolation, flooring and expected quantiles to follow.

    >>> builder = ModelBuilder().add_signal("sig", 30).add_background("bkg", 100).add_data(130)
    >>> list(builder.add_lognormal("norm", 1.2, processes="bkg").build().parameters)
    ['mu', 'norm']
    """

    @checked
    def __init__(self, *, poi: str = "mu", convention: Convention = "combine") -> None:
        if convention not in ("combine", "histfactory"):
            raise InputError(f"convention must be 'combine' or 'histfactory', not {convention!r}.")
        self._draft = Draft(poi, convention)
        self._normalisations: list[Normalisation] = []
        self._mc_stats: list[tuple[Names | None, McStats]] = []

    @checked
    def add_signal(self, name: str, histogram: Any, *, channel: str = "main") -> Self:
        """Add a process that the signal strength multiplies."""
        self._draft.add_sample(channel, name, histogram, is_signal=True)
        return self

    @checked
    def add_background(self, name: str, histogram: Any, *, channel: str = "main") -> Self:
        """Add a background process."""
        self._draft.add_sample(channel, name, histogram, is_signal=False)
        return self

    @checked
    def add_data(self, histogram: Any, *, channel: str = "main") -> Self:
        """Add the observed counts. Without any, results are expected ones."""
        if channel in self._draft.data:
            raise InputError(f"Channel {channel!r} already has data. Add the histograms up first.")
        self._draft.data[channel] = as_template(histogram, f"Channel {channel!r}, data")
        return self

    @checked
    def add_lognormal(
        self,
        name: str,
        kappa: Any,
        *,
        down: Any = None,
        processes: Names | None = None,
        channels: Names | None = None,
        per_bin: bool = False,
    ) -> Self:
        """Add a lognormal factor of median 1, as Combine's ``lnN``: ``kappa=1.2`` is 20%.

        ``kappa`` is the factor at +1 sigma, and ``down`` that at -1 sigma (default ``1/kappa``).
        """
        up = read_sizes(name, "kappa", kappa, per_bin, "a positive factor, such as 1.2 for 20%")
        sizes = [up]
        if down is not None:
            sizes.append(read_sizes(name, "down", down, per_bin, "a positive factor"))
            lengths = {len(size.values) for size in sizes} - {1}
            if len(lengths) > 1 and not any(size.axes for size in sizes):
                raise InputError(f"Uncertainty {name!r}: kappa and down differ in length.")
        elif (most := up.values.max()) <= 0.5:
            self._draft.notes.append(
                f"Uncertainty {name!r}: kappa is a factor, so {most:g} means a change by "
                f"{1 / most:.3g} times. For {100 * most:g}%, write {1 + most:g}."
            )

        def make(label: str, size: Any, bin: int | None) -> tuple[Parameter, Factor]:
            low = 1 / size[0] if down is None else size[1]
            return unit_gaussian(label, "lnN"), LogNormal(label, low, size[0], bin)

        return self._defer(Normalisation(name, make, processes, channels, per_bin, sizes))

    @checked
    def add_normal(
        self,
        name: str,
        delta: Any,
        *,
        processes: Names | None = None,
        channels: Names | None = None,
        per_bin: bool = False,
    ) -> Self:
        """Add a normal factor ``1 +- delta``, truncated at zero, as Combine's ``trG``."""
        size = read_sizes(name, "delta", delta, per_bin, "a relative width, such as 0.2", -math.inf)
        if (most := np.abs(size.values).max()) >= 1:
            self._draft.notes.append(
                f"Uncertainty {name!r}: delta is a relative width, so {most:g} means "
                f"{most:.0%}. For 20%, write 0.2."
            )

        def make(label: str, size: Any, bin: int | None) -> tuple[Parameter, Factor]:
            bounds = linear_bounds(size[0])
            return unit_gaussian(label, "trG", *bounds), Linear(label, 1, size[0], bin)

        return self._defer(Normalisation(name, make, processes, channels, per_bin, [size]))

    @checked
    def add_control_region(
        self,
        name: str,
        events: Any,
        *,
        processes: Names | None = None,
        channels: Names | None = None,
        per_bin: bool = False,
    ) -> Self:
        """Tie a yield to ``events`` counted in a control region or auxiliary dataset (``gmN``).

        The parameter is that count's true mean. A relative uncertainty delta corresponds to
        ``events = 1 / delta**2``. For ``events=0`` the template is the yield per control event.
        """
        size = read_sizes(name, "events", events, per_bin, "a count that is not negative", -1e-300)

        def make(label: str, size: Any, bin: int | None) -> tuple[Parameter, Factor]:
            factor = Linear(label, 0.0, 1 / (size[0] or 1.0), bin)
            return control_count(label, size[0]), factor

        return self._defer(Normalisation(name, make, processes, channels, per_bin, [size]))

    @checked
    def add_distribution(
        self,
        name: str,
        distribution: Any,
        *,
        processes: Names | None = None,
        channels: Names | None = None,
        per_bin: bool = False,
    ) -> Self:
        """Add a factor with a frozen continuous ``scipy.stats`` distribution, truncated at zero.

        The parameter x is unit normal and the factor is the quantile ``F^-1(Phi(x))``, so the
        nominal yield is the template times the distribution's median.
        """
        curve, low = quantile_curve(name, distribution)

        def make(label: str, _: Any, bin: int | None) -> tuple[Parameter, Factor]:
            parameter = unit_gaussian(label, "distribution", low)
            return parameter, Tabulated(label, curve, bin)

        return self._defer(Normalisation(name, make, processes, channels, per_bin))

    @checked
    def add_factor(
        self,
        name: str,
        *,
        start: float = 1.0,
        bounds: tuple[float, float] = (0.0, math.inf),
        constraint: Constraint | None = None,
        processes: Names | None = None,
        channels: Names | None = None,
        per_bin: bool = False,
    ) -> Self:
        """Multiply yields by a parameter: a free normalisation, or one with your `Constraint`."""
        if constraint is not None and not isinstance(constraint, Constraint):
            raise InputError(
                f"Factor {name!r}: constraint must be an instance of a stc_hep.Constraint "
                "subclass. For a scipy.stats distribution, use add_distribution."
            )
        parameter = Parameter(name, start, *bounds, constraint, kind="rateParam")

        def make(label: str, _: Any, bin: int | None) -> tuple[Parameter, Factor]:
            return replace(parameter, name=label), Linear(label, bin=bin)

        return self._defer(Normalisation(name, make, processes, channels, per_bin))

    @checked
    def add_formula(
        self,
        name: str,
        expression: str,
        arguments: Sequence[str],
        *,
        processes: Names | None = None,
        channels: Names | None = None,
    ) -> Self:
        """Multiply yields by a formula such as ``"@0*@1/@2"`` of parameters or other formulas."""
        self._draft.declare_formula(name, expression, arguments)

        def make(label: str, _: Any, bin: int | None) -> tuple[Parameter, Factor]:
            return Parameter(label, kind="formula"), Linear(label)

        return self._defer(Normalisation(name, make, processes, channels, per_bin=False))

    @checked
    def add_parameter(self, parameter: Parameter) -> Self:
        """Declare a parameter that acts only through formulas."""
        self._draft.declare(parameter)
        return self

    @checked
    def add_shape(
        self,
        name: str,
        *,
        process: str,
        up: Any,
        down: Any,
        channel: str = "main",
        scale: float = 1.0,
        log: bool = False,
    ) -> Self:
        """Add templates at +1 and -1 sigma to a process that is already there.

        ``scale=0.5`` says that they stand for two sigma. ``log`` interpolates the logarithm of
        the contents, as Combine's ``shapeN``.
        """
        nominal = self._draft.sample(channel, process).template
        if not (math.isfinite(scale) and scale > 0):
            raise InputError(f"Shape {name!r}: scale must be positive, not {scale}.")
        varied = []
        for side, histogram in (("down", down), ("up", up)):
            where = f"Channel {channel!r}, process {process!r}, variation {name!r} {side}"
            varied.append(following(as_template(histogram, where), nominal))
            check_early(varied[-1], nominal, where, "the nominal template")
        reach = GAUSSIAN_RANGE if log else SHAPE_RANGE
        self._draft.declare(unit_gaussian(name, "shapeN" if log else "shape", -reach, reach))
        shape = Shape(name, varied[0].values, varied[1].values, scale, log)
        self._draft.variations[shape] = varied[0], varied[1]
        self._draft.attach(channel, process, shape)
        return self

    @checked
    def add_mc_stats(
        self,
        threshold: float = 0.0,
        *,
        include_signal: bool = False,
        mode: int = 1,
        channels: Names | None = None,
    ) -> Self:
        """Account for the finite MC samples (Barlow-Beeston), as Combine's ``autoMCStats``.

        Bins with more than ``threshold`` effective events get one parameter, the others one for
        each process. ``include_signal`` counts the signal towards the threshold. With ``mode=2``
        the morphing of shapes carries their change of normalisation too.
        """
        if isinstance(threshold, bool | np.bool_):
            if not threshold:
                raise InputError(
                    "add_mc_stats takes a threshold, not False. To go without, leave the call out."
                )
            threshold = 0.0
        if mode not in (1, 2) or math.isnan(threshold):
            raise InputError(
                f"MC statistics need a number as threshold and mode 1 or 2, not {threshold} and "
                f"{mode!r}."
            )
        self._mc_stats.append((channels, McStats(threshold, bool(include_signal), mode)))
        return self

    @checked
    def add_group(self, name: str, parameters: Names) -> Self:
        """Name a group of parameters, to freeze together or to split the uncertainty by."""
        members = [parameters] if isinstance(parameters, str) else list(parameters)
        self._draft.groups.setdefault(name, []).extend(members)
        return self

    def build(self) -> Model:
        """Check everything and return the model. The builder stays usable."""
        draft, uses = self._draft.copy(), Counter[tuple[str, str, str, int | None]]()
        reordered = [channel for channel in draft.samples if draft.align(channel)]
        for normalisation in self._normalisations:
            for channel, process, parameter, factor in normalisation.expand(draft, reordered):
                if parameter.kind != "formula":
                    draft.declare(parameter)
                draft.attach(channel, process, factor)
                uses[normalisation.name, channel, process, factor.bin] += 1
        for name, process in {(key[0], key[2]): None for key, count in uses.items() if count > 1}:
            warn(
                f"Uncertainty {name!r} was added to process {process!r} more than once; all apply."
            )
        for channels, settings in self._mc_stats:
            draft.mc_stats |= dict.fromkeys(select(channels, draft.samples, "channel"), settings)
        return assemble(draft)

    def _defer(self, normalisation: Normalisation) -> Self:
        self._normalisations.append(normalisation)
        return self


def draft_of(builder: ModelBuilder) -> Draft:
    """Return what the builder has collected, to which file readers add their exact modifiers."""
    return builder._draft  # noqa: SLF001
