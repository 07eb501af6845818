"""`ModelBuilder`, through which both users and the file readers build models."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from stc_hep.common import InputError, Names, checked, select, warn
from stc_hep.model.spec import (
    GAUSSIAN_RANGE,
    SHAPE_RANGE,
    Constraint,
    Convention,
    Domain,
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
from stc_hep.model.templates import check_early, following

from ._assembly import assemble
from ._draft import Draft
from ._functions import place_functions, rate_from
from ._model import Model
from ._normalisation import Normalisation, read_sizes
from ._unbinned import events_from, observable_from


class ModelBuilder:
    """Collects histograms and uncertainties, and builds a `Model` from them.

    A histogram is a ``hist`` or ``boost_histogram`` object, an uproot TH1, a `Template`, an array
    or a number. Within a channel, bins are matched by their labels and edges. Every ``add_`` method
    returns the builder, so that calls can be chained.

    The arguments ``processes`` and ``channels`` take names or globs, and default to all. They are
    matched in `build`, so they include processes that are added later. Uncertainties with the same
    name share one nuisance parameter. With ``per_bin=True``, each bin gets a parameter of its own,
    ``<name>_<channel>_bin<j>``, and the size of the uncertainty may be an array with one entry for
    each bin.

    Args:
        poi: The name of the signal strength.
        convention: ``"combine"`` or ``"histfactory"``: whose rules to follow for interpolation, for
            the floors of empty bins, and for the quantiles of expected limits.

    Raises:
        InputError: If the convention is unknown.

    Examples:
        >>> import stc_hep as stc
        >>> model = (
        ...     stc.ModelBuilder()
        ...     .add_signal("sig", 30)
        ...     .add_background("bkg", 100)
        ...     .add_data(130)
        ...     .add_lognormal("norm", 1.1, processes="bkg")
        ...     .build()
        ... )
        >>> list(model.parameters)
        ['mu', 'norm']
        >>> round(stc.significance(model).z, 1)
        2.0
    """

    @checked
    def __init__(self, *, poi: str = "mu", convention: Convention = "combine") -> None:
        if convention not in ("combine", "histfactory"):
            raise InputError(f"convention must be 'combine' or 'histfactory', not {convention!r}.")
        self._draft = Draft(poi, convention)
        self._normalisations: list[Normalisation] = []
        self._mc_stats: list[tuple[Names | None, McStats]] = []

    @checked
    def add_signal(
        self,
        name: str,
        histogram: Any,
        *,
        channel: str = "main",
        rate: Any = None,
        signed: bool = False,
    ) -> Self:
        """Add a signal process, whose yield the signal strength multiplies.

        Args:
            name: The name of the process.
            histogram: Its expected yields at a signal strength of 1, or a shape from
                `stc_hep.shapes`.
            channel: The name of the channel, which is created if it is new.
            rate: For a shape, the yield within the observables' ranges at a signal strength of 1: a
                number, a `Parameter`, a formula or a spline.
            signed: Whether the histogram's negative contents are meant, as those of an interference
                term are. Otherwise they are set to nearly zero, as in Combine. `Model.with_scales`
                gives such a term its own dependence on the parameters.

        Returns:
            The builder.

        Raises:
            InputError: If the channel already has this process, or if the histogram is invalid or
                does not match the channel's binning.
        """
        self._draft.add_sample(
            channel, name, histogram, is_signal=True, rate=rate_from(rate), is_signed=signed
        )
        return self

    @checked
    def add_background(
        self, name: str, histogram: Any, *, channel: str = "main", rate: Any = None
    ) -> Self:
        """Add a background process.

        Args:
            name: The name of the process.
            histogram: Its expected yields, or a shape from `stc_hep.shapes`.
            channel: The name of the channel, which is created if it is new.
            rate: For a shape, its yield as in `add_signal`. The default is a free parameter that
                starts at the number of observed events. It is called ``<name>_yield``, or
                ``<name>_<channel>_yield`` outside the default channel.

        Returns:
            The builder.

        Raises:
            InputError: If the channel already has this process, or if the histogram is invalid or
                does not match the channel's binning.
        """
        self._draft.add_sample(channel, name, histogram, is_signal=False, rate=rate_from(rate))
        return self

    @checked
    def add_data(self, histogram: Any, *, channel: str = "main") -> Self:
        """Add the observed counts of a channel.

        Give data to all channels or to none. Without data, all results are expected ones.

        Args:
            histogram: The observed counts.
            channel: The name of the channel.

        Returns:
            The builder.

        Raises:
            InputError: If the channel already has data, or if the histogram is invalid.
        """
        if channel in self._draft.data:
            raise InputError(f"Channel {channel!r} already has data. Add the histograms up first.")
        where = f"Channel {channel!r}, data"
        self._draft.data[channel] = self._draft.template(channel, histogram, where)
        return self

    @checked
    def add_observable(
        self,
        name: str = "x",
        *,
        range: tuple[float, float] | None = None,
        bins: Any = 50,
        label: str = "",
        unbinned: bool = False,
        channel: str = "main",
    ) -> Self:
        """Declare an observable for a channel's shapes, where no data or histogram gives it.

        Call it twice for two observables.

        Args:
            name: The name by which shapes refer to it. They may also call the first one ``x``, and
                the second one ``y``.
            range: Its lowest and highest value.
            bins: The number of equal bins, or their edges. Unbinned data use them only in yields,
                plots and the goodness of fit.
            label: The title of its axis in plots.
            unbinned: Whether the channel's data, and its toys, are single events.
            channel: The name of the channel.

        Returns:
            The builder.

        Raises:
            InputError: If the range or the bins are invalid, or the channel has the name already.
        """
        known = self._draft.domains.get(channel, Domain(()))
        if channel in self._draft.events or any(o.name == name for o in known.observables):
            raise InputError(
                f"Channel {channel!r} already has its events, or an observable {name!r}."
            )
        observables = (*known.observables, observable_from(name, range, bins, label))
        self._draft.domains[channel] = Domain(observables, unbinned or known.is_unbinned)
        return self

    @checked
    def add_events(
        self,
        values: Any,
        *,
        weights: Any = None,
        range: Any = None,
        bins: Any = 50,
        label: Any = "",
        channel: str = "main",
    ) -> Self:
        """Add the observed events of a channel, which is then fitted unbinned.

        Args:
            values: A flat NumPy or awkward array with the observable of each event. For two
                observables, a dict of two arrays by their names. ``range``, ``bins`` and ``label``
                are then dicts too, or hold for both.
            weights: How many events each entry stands for.
            range: The range of the fit. Events outside it are left out. It is not needed after
                `add_observable`, or if ``bins`` are edges.
            bins: The number of bins, or their edges, for yields, plots and the goodness of fit.
            label: The title of the axis in plots.
            channel: The name of the channel.

        Returns:
            The builder.

        Raises:
            InputError: If the channel already has data, if there is no range, or if the values are
                not finite numbers, one for each event.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_events([91.0, 90.5, 91.8, 70.2], range=(60, 120))
            >>> builder = builder.add_signal("Z", stc.shapes.gaussian(91.2, 1.0), rate=1)
            >>> model = builder.add_background("flat", stc.shapes.polynomial([]), rate=1).build()
            >>> round(stc.fit(model).mu_hat, 2)
            2.95
        """
        draft = self._draft
        if channel in draft.data:
            raise InputError(f"Channel {channel!r} already has data. Join the arrays first.")
        if channel in draft.domains and range is None:
            observables = draft.domains[channel].observables
        else:
            observables = tuple(
                observable_from(
                    name,
                    *(x.get(name) if isinstance(x, Mapping) else x for x in (range, bins, label)),
                )
                for name in (values if isinstance(values, Mapping) else ["x"])
            )
        domain = Domain(observables, is_unbinned=True)
        draft.set_events(
            channel, events_from(values, weights, domain, f"Channel {channel!r}, events")
        )
        draft.domains[channel] = domain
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
        """Add a lognormal uncertainty on the yield, as Combine's ``lnN``.

        The yield is multiplied by ``kappa**x``, where the nuisance parameter x has a unit normal
        constraint. The factor has a median of 1.

        Args:
            name: The name of the nuisance parameter.
            kappa: The factor at +1 sigma, such as 1.2 for an uncertainty of 20%.
            down: The factor at -1 sigma, for an asymmetric uncertainty. The default is ``1/kappa``.
            processes: Names or globs of the processes that it acts on. The default is all.
            channels: Names or globs of the channels that it acts in. The default is all.
            per_bin: Whether each bin gets an independent parameter.

        Returns:
            The builder.

        Raises:
            InputError: If a factor is not positive, if it is an array without ``per_bin``, or if
                ``kappa`` and ``down`` differ in length.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
            >>> model = builder.add_lognormal("norm", 1.2, down=0.9, processes="bkg").build()
            >>> [round(model.expected({"mu": 0, "norm": x})["main"].item()) for x in (-1, 0, 1)]
            [90, 100, 120]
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
        """Add a normal uncertainty on the yield, as Combine's ``trG``.

        The yield is multiplied by ``1 + delta * x``, where the nuisance parameter x has a unit
        normal constraint. x is bounded so that the factor cannot be negative.

        Args:
            name: The name of the nuisance parameter.
            delta: The relative uncertainty, such as 0.2 for 20%.
            processes: Names or globs of the processes that it acts on. The default is all.
            channels: Names or globs of the channels that it acts in. The default is all.
            per_bin: Whether each bin gets an independent parameter.

        Returns:
            The builder.

        Raises:
            InputError: If ``delta`` is not finite, or is an array without ``per_bin``.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("s", [2, 8]).add_background("b", [50, 20])
            >>> model = builder.add_normal("rate", [0.1, 0.3], processes="b", per_bin=True).build()
            >>> model.expected({"mu": 0, "rate_main_bin1": 1})["main"].round(1).tolist()
            [50.0, 26.0]
        """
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
        """Tie a yield to a count in a control region or auxiliary dataset, as Combine's ``gmN``.

        The nuisance parameter x is the true mean of that count, and has a Poisson constraint. The
        yield is multiplied by ``x / events``. A relative uncertainty delta corresponds to
        ``events = 1 / delta**2``.

        Args:
            name: The name of the nuisance parameter.
            events: The number of events counted in the control region. If it is 0, the process's
                histogram is taken as its yield for each control event.
            processes: Names or globs of the processes that it acts on. The default is all.
            channels: Names or globs of the channels that it acts in. The default is all.
            per_bin: Whether each bin gets an independent parameter.

        Returns:
            The builder.

        Raises:
            InputError: If ``events`` is negative, or is an array without ``per_bin``.

        Examples:
            A background of 100 that is extrapolated from 25 events is uncertain by 20%.

            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
            >>> builder = builder.add_data(130).add_control_region("sideband", 25, processes="bkg")
            >>> round(stc.significance(builder.build()).z, 2)
            1.24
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
        """Multiply a yield by a factor that has any continuous distribution, truncated at zero.

        The nuisance parameter x has a unit normal constraint, and the factor is the quantile
        ``F^-1(Phi(x))`` of the distribution F. The nominal yield is therefore the histogram times
        the median of the distribution.

        Args:
            name: The name of the nuisance parameter.
            distribution: The distribution of the factor, as a frozen continuous ``scipy.stats``
                distribution such as ``scipy.stats.gamma(25, scale=1 / 25)``.
            processes: Names or globs of the processes that it acts on. The default is all.
            channels: Names or globs of the channels that it acts in. The default is all.
            per_bin: Whether each bin gets an independent parameter.

        Returns:
            The builder.

        Raises:
            InputError: If the distribution is not frozen and continuous, or if its median is not
                positive.

        Examples:
            The factor is uniform from 0.8 to 1.2, so +1 sigma is 84% of the way up that range.

            >>> import stc_hep as stc
            >>> from scipy import stats
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
            >>> builder = builder.add_distribution("norm", stats.uniform(0.8, 0.4), processes="bkg")
            >>> builder.build().expected({"mu": 0, "norm": 1})["main"].round(1).tolist()
            [113.7]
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
        """Multiply a yield by a parameter, as Combine's ``rateParam``.

        Args:
            name: The name of the parameter.
            start: Its start value.
            bounds: Its (low, high) bounds.
            constraint: A `Constraint` on the parameter. Without one it is a free normalisation.
            processes: Names or globs of the processes that it acts on. The default is all.
            channels: Names or globs of the channels that it acts in. The default is all.
            per_bin: Whether each bin gets an independent parameter.

        Returns:
            The builder.

        Raises:
            InputError: If ``start`` is outside the bounds, or ``constraint`` is no `Constraint`.

        Examples:
            The first bin has no signal, so it measures the normalisation of the background.

            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("s", [0, 30]).add_data([600, 150])
            >>> builder = builder.add_background("b", [500, 100]).add_factor("norm", processes="b")
            >>> {name: round(value, 2) for name, value in stc.fit(builder.build()).values.items()}
            {'mu': 1.0, 'norm': 1.2}
        """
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
        """Multiply a yield by a formula of parameters or of other formulas.

        Args:
            name: The name of the formula, by which other formulas can use it.
            expression: The formula, such as ``"@0*@1/@2"``, where ``@i`` is ``arguments[i]``.
            arguments: The names of the parameters or formulas that it uses. They must be defined by
                the time of `build`.
            processes: Names or globs of the processes that it acts on. The default is all.
            channels: Names or globs of the channels that it acts in. The default is all.

        Returns:
            The builder.

        Raises:
            InputError: If the expression is invalid, or another formula has this name.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
            >>> builder = builder.add_parameter(stc.Parameter("coupling", 1.0, 0.0, 5.0))
            >>> model = builder.add_formula("rate", "@0*@0", ["coupling"], processes="bkg").build()
            >>> model.expected({"mu": 0, "coupling": 2})["main"].round(1).tolist()
            [400.0]
        """
        self._draft.declare_formula(name, expression, arguments)

        def make(label: str, _: Any, bin: int | None) -> tuple[Parameter, Factor]:
            return Parameter(label, kind="formula"), Linear(label)

        return self._defer(Normalisation(name, make, processes, channels, per_bin=False))

    @checked
    def add_parameter(self, parameter: Parameter) -> Self:
        """Declare a parameter that acts only through formulas (see `add_formula`).

        Args:
            parameter: The parameter, with its start value, its bounds and any constraint.

        Returns:
            The builder.

        Raises:
            InputError: If a parameter of this name has another start value or constraint.
        """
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
        """Add a shape uncertainty to a process, from its templates at +1 and -1 sigma.

        The contents of each bin are interpolated between the templates (vertical morphing), as with
        Combine's ``shape``. The nuisance parameter has a unit normal constraint.

        Args:
            name: The name of the nuisance parameter.
            process: The name of the process, which must have been added already.
            up: The histogram of the process at +1 sigma.
            down: The histogram of the process at -1 sigma.
            channel: The name of the channel.
            scale: The fraction of the variations that one sigma stands for. For example, 0.5 says
                that the templates are those at two sigma.
            log: Whether to interpolate the logarithm of the contents, as Combine's ``shapeN``.

        Returns:
            The builder.

        Raises:
            InputError: If the process is unknown, if ``scale`` is not positive, if a histogram is
                invalid or does not match the nominal binning, or if ``name`` is that of a parameter
                with another constraint.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("s", [2, 8]).add_background("b", [50, 20])
            >>> model = builder.add_shape("jes", process="b", up=[46, 24], down=[54, 16]).build()
            >>> model.expected({"mu": 0, "jes": 0.5})["main"].round(1).tolist()
            [48.0, 22.0]
        """
        if self._draft.sample(channel, process).function is not None:
            raise InputError(
                f"The shape of process {process!r} is a function. Let its parameters depend on "
                f"{name!r}, or use stc_hep.shapes.morph."
            )
        nominal = self._draft.sample(channel, process).template
        if not (math.isfinite(scale) and scale > 0):
            raise InputError(f"Shape {name!r}: scale must be positive, not {scale}.")
        varied = []
        for side, histogram in (("down", down), ("up", up)):
            where = f"Channel {channel!r}, process {process!r}, variation {name!r} {side}"
            varied.append(following(self._draft.template(channel, histogram, where), nominal))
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
        """Account for the finite size of the MC samples, as Combine's ``autoMCStats``.

        This is the Barlow-Beeston method. The MC errors come from the variances of the histograms
        (their sums of squared weights).

        Args:
            threshold: A bin with more effective MC events than this gets one nuisance parameter for
                the sum of its processes. Any other bin gets one for each process.
            include_signal: Whether the signal counts towards the threshold.
            mode: Combine's ``hist-mode``. With 1, a shape's change of normalisation is a separate
                lognormal factor. With 2, it is part of the morphing.
            channels: Names or globs of the channels. The default is all.

        Returns:
            The builder.

        Raises:
            InputError: If ``threshold`` is False or NaN, or if ``mode`` is neither 1 nor 2.

        Examples:
            The background has 100 effective events in the first bin, but only 4 in the second.

            >>> import stc_hep as stc
            >>> background = stc.Template([50, 20], variances=[25, 100])
            >>> builder = stc.ModelBuilder().add_signal("s", [2, 8]).add_background("b", background)
            >>> builder.add_mc_stats(threshold=10).build().groups["autoMCStats"]
            ('prop_binmain_bin0', 'prop_binmain_bin1_s', 'prop_binmain_bin1_b')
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
        """Name a group of parameters, for `Model.freeze` and `uncertainty_breakdown`.

        Args:
            name: The name of the group. If it exists already, it is extended.
            parameters: Names or patterns of its parameters, which are matched in `build`.

        Returns:
            The builder.
        """
        members = [parameters] if isinstance(parameters, str) else list(parameters)
        self._draft.groups.setdefault(name, []).extend(members)
        return self

    def build(self) -> Model:
        """Check everything that was added, and return the model. The builder stays usable.

        Returns:
            The model. Later calls to the builder do not change it.

        Raises:
            InputError: If the model is incomplete or inconsistent: for example, if it has no
                signal, if a name matches no process or channel, if the data are negative, or if
                they have events in a bin to which no process contributes.
        """
        draft, uses = self._draft.copy(), Counter[tuple[str, str, str, int | None]]()
        reordered = [channel for channel in draft.samples if draft.align(channel)]
        for channel in draft.samples:
            place_functions(draft, channel)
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
        """Keep an uncertainty until `build`, when all processes and their bins are known."""
        self._normalisations.append(normalisation)
        return self


def draft_of(builder: ModelBuilder) -> Draft:
    """Return what the builder has collected, to which file readers add their exact modifiers."""
    return builder._draft  # noqa: SLF001
