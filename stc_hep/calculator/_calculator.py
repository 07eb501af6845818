"""The class of the StatTestCalculator paper, with its published arguments and return values.

The paper is E. Abasov, L. V. Dudko, D. E. Gorin and O. S. Vasilevskii, "StatTestCalculator: A New
General Tool for Statistical Analysis in High Energy Physics". The class keeps its conventions:
limits are set on CLs+b, lognormal factors have mean 1, and the closed forms treat the background
uncertainty as a control region. So its numbers differ from Combine's.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import stc_hep.formulas as formulas
from stc_hep.common import Array, Criterion, InputError, PathType, check_level, checked, warn
from stc_hep.formulas import amount
from stc_hep.inference import hypotest, significance, upper_limit
from stc_hep.inference.analysis import Statistic
from stc_hep.inference.results import LimitResult, SignificanceResult
from stc_hep.inference.toys import Toys
from stc_hep.model import Model
from stc_hep.model.templates import Template, align, as_template, is_histogram

from ._grid_result import as_limit
from ._inputs import Inputs, choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODES = ("significance", "upper_limits")
_ATTRIBUTES = {"signal_hist": "signal", "background_hist": "background", "data": "data"}


class StatTestCalculator:
    """A test of one signal over one background, with toys or with closed forms.

    This is the class that was published with the StatTestCalculator paper. For several channels or
    backgrounds, shape uncertainties or expected bands, use `ModelBuilder`.

    The arguments are kept as attributes, which may be changed between calculations. The histograms
    become the arrays ``signal``, ``background`` and ``data``, with their bins matched by label.

    Args:
        signal_hist: The expected signal yields, as an array, a number or a histogram object.
        background_hist: The expected background yields.
        data: The observed counts.
        delta: The relative uncertainty of the background, such as 0.2 for 20%. If ``syst_type`` is
            ``"uncorrelated"``, there may be one for each bin.
        delta_s: The relative uncertainty of the signal, in the same form as ``delta``.
        test_stat_type: The test statistic of the toys. ``"q"`` is the profile likelihood ratio, and
            ``"clsb"`` is the likelihood ratio at the nominal yields. It may also be a `Statistic`,
            or the function of one.
        mode: What to calculate, ``"significance"`` or ``"upper_limits"``.
        prior: The distribution of the uncertainties in toys, ``"lognormal"`` (of mean 1) or
            ``"gauss"``. It may be None if there are no uncertainties.
        ntoys: The number of toys for each hypothesis.
        ul_grid: The signal strengths that a limit from toys scans. The default is 0, 0.5, ..., 5.
        cl: The confidence level of limits.
        verbose: Whether to print the results of toys.
        method: The kind of toys. ``"hybrid"`` draws the nuisance parameters from their priors.
            ``"frequentist"`` (also spelt ``"frequent"``) fixes them at their conditional best fit,
            and draws the global observables.
        syst_type: ``"uncorrelated"`` gives each bin a nuisance parameter of its own, and
            ``"correlated"`` uses one for all bins.
        seed: The seed of the toys. By default it is drawn from NumPy's global generator.
        criterion: The p-value that a limit is set on, ``"clsb"`` as in the paper or ``"cls"``.

    Attributes:
        result: The full result of the last `monte_carlo_hypotest`, with its Monte Carlo errors.

    Raises:
        InputError: If an argument has the wrong type, or the bins of the histograms do not match.
            The values of the other arguments are checked when a calculation uses them.

    Examples:
        A 20% uncertainty on 100 background events lowers the expected significance of 30 signal
        events from 2.87 to 1.24.

        >>> import stc_hep as stc
        >>> calculator = stc.StatTestCalculator([30], [100], [130])
        >>> round(calculator.asymptotic_hypotest(), 6)
        2.866131
        >>> calculator.delta = 0.2
        >>> round(calculator.asymptotic_hypotest(), 2)
        1.24
    """

    @checked
    def __init__(
        self,
        signal_hist: Any = None,
        background_hist: Any = None,
        data: Any = None,
        delta: Any = None,
        delta_s: Any = None,
        test_stat_type: str | Statistic | Callable[..., Any] = "q",
        mode: str = "significance",
        prior: str | None = "lognormal",
        ntoys: int = 10000,
        ul_grid: Any = None,
        cl: float = 0.95,
        verbose: bool = True,
        method: str = "hybrid",
        syst_type: str = "uncorrelated",
        *,
        seed: int | None = None,
        criterion: Criterion = "clsb",
    ) -> None:
        self.signal: Array | None = None
        self.background: Array | None = None
        self.data: Array | None = None
        self.delta, self.delta_s, self.prior, self.syst_type = delta, delta_s, prior, syst_type
        self.test_stat_type, self.mode, self.method = test_stat_type, mode, method
        self.ntoys, self.seed, self.verbose = ntoys, seed, verbose
        self.ul_grid, self.cl, self.criterion = ul_grid, cl, criterion
        self.result: SignificanceResult | LimitResult | None = None
        self._imported: dict[str, Template] = {}
        self._is_reordered = False
        # Scripts read these names, the only ones that the published class gives its statistics.
        self._q0_obs: float | None = None
        self._q0_dist: Array | None = None
        self._qmu_obs: list[float] | None = None
        self._qmu_dists: list[Array] | None = None
        self._p_values: list[float] | None = None
        self.import_data(data, signal_hist, background_hist)

    @property
    def nbins(self) -> int:
        """The number of bins, or 0 until there are both a signal and a background."""
        return 0 if self.signal is None or self.background is None else len(self.signal)

    @checked
    def import_data(
        self, data: Any = None, signal_hist: Any = None, background_hist: Any = None
    ) -> None:
        """Replace the histograms that are given, and keep the others.

        Args:
            data: The observed counts.
            signal_hist: The expected signal yields.
            background_hist: The expected background yields.

        Raises:
            InputError: If a histogram cannot be read, or its bins do not match those of the others.
        """
        found = self._histograms(signal_hist, background_hist, data)
        current = {name: t for name, t in found.items() if name != "data" or data is not None}
        if not current:
            return
        aligned = align(current)
        is_all_new = signal_hist is not None and background_hist is not None
        self._is_reordered = aligned.is_reordered or (self._is_reordered and not is_all_new)
        self._imported = found | aligned.templates
        for name, template in self._imported.items():
            setattr(self, _ATTRIBUTES[name], template.values.copy())

    @checked
    def monte_carlo_hypotest(
        self, test_stat_type: str | Statistic | Callable[..., Any] | None = None
    ) -> Any:
        """Calculate the observed significance or upper limit with toys, depending on ``mode``.

        The full result is kept in the attribute ``result``.

        Args:
            test_stat_type: The test statistic for this call. The default is the constructor's.

        Returns:
            For a significance, the pair ``(p, z)``. For a limit, the lowest point of ``ul_grid``
                that is excluded, or None, with a warning, if the grid ends below the limit.

        Raises:
            InputError: If the signal or background is missing, or a setting is invalid.
            CalculationError: If a fit fails.

        Examples:
            The exact probability of 130 or more events, where 100 are expected, is 0.0023.

            >>> import stc_hep as stc
            >>> calculator = stc.StatTestCalculator(
            ...     [30], [100], [130], ntoys=500_000, seed=1, verbose=False
            ... )
            >>> p, z = calculator.monte_carlo_hypotest()
            >>> print(f"p = {p:.3f}, Z = {z:.2f}")
            p = 0.002, Z = 2.8...
        """
        discovery = choice("mode", self.mode, _MODES) == "significance"
        inputs, statistic = self._inputs(), test_stat_type or self.test_stat_type
        if isinstance(statistic, str):
            profiled = choice("test_stat_type", statistic, ("q", "clsb")) == "q"
            statistic = ("q0" if discovery else "qtilde") if profiled else inputs.nominal_ratio()
        run = self._toy_significance if discovery else self._toy_limit
        return run(inputs.model(self.prior), statistic, self._toys())

    @checked
    def asymptotic_hypotest(
        self,
        data: Any = None,
        signal_hist: Any = None,
        background_hist: Any = None,
        delta: Any = None,
        cl: float | None = None,
        mode: str | None = None,
        prior: str | None = None,
    ) -> float:
        """Return the expected significance or the expected upper limit, without toys.

        An argument that is left out takes its value from the calculator. As in the paper's closed
        forms, ``delta`` stands for a control region whatever the prior is.

        Args:
            data: Not used, since the result is an expected one.
            signal_hist: The expected signal yields.
            background_hist: The expected background yields.
            delta: The relative uncertainty of the background.
            cl: The confidence level of a limit.
            mode: What to calculate, ``"significance"`` or ``"upper_limits"``.
            prior: The distribution of the signal uncertainty ``delta_s``, which affects only a
                limit.

        Returns:
            The median significance Z for a signal at mu = 1, or the median upper limit on mu in the
                absence of a signal.

        Raises:
            InputError: If the signal or background is missing, or a setting is invalid.
            CalculationError: If a fit fails. Only a limit with ``delta_s`` needs fits.

        Examples:
            >>> import stc_hep as stc
            >>> calculator = stc.StatTestCalculator([30], [100], mode="upper_limits")
            >>> round(calculator.asymptotic_hypotest(), 2)  # Roughly 1.64 * sqrt(100) / 30.
            0.58
        """
        if choice("mode", mode or self.mode, _MODES) == "significance":
            return self.calculate_asymptotic_significance(signal_hist, background_hist, delta)
        inputs = self._inputs(signal_hist, background_hist, delta=delta, with_data=False)
        level: dict[str, Any] = {"cl": self.cl if cl is None else cl, "criterion": self.criterion}
        if inputs.delta_s.any():
            model = inputs.model(prior or self.prior, control_region=True)
            return float(upper_limit(model, **level).expected[2] or np.inf)
        return inputs.closed_form(formulas.expected_limit, formulas.expected_limit_regions, **level)

    @checked
    def calculate_asymptotic_significance(
        self, signal_hist: Any = None, background_hist: Any = None, delta: Any = None
    ) -> float:
        """Return the expected discovery significance in closed form, whatever ``mode`` is.

        An argument that is left out takes its value from the calculator.

        Args:
            signal_hist: The expected signal yields.
            background_hist: The expected background yields.
            delta: The relative uncertainty of the background, which stands for a control region.

        Returns:
            The median significance Z for a signal at mu = 1.

        Raises:
            InputError: If the signal or background is missing, or ``delta`` is invalid.
        """
        inputs = self._inputs(signal_hist, background_hist, delta=delta, with_data=False)
        return inputs.closed_form(formulas.z_discovery, formulas.z_discovery_regions)

    @checked
    def plot_hypo_test(self, path: PathType | None = None) -> "Figure":
        """Show the last toy result: the distribution of the statistic, or the scan over mu.

        Args:
            path: A file to save the plot to. A name without a suffix gets ``.png``.

        Returns:
            The matplotlib figure.

        Raises:
            InputError: If `monte_carlo_hypotest` has not been run, or ``path`` cannot be written.
        """
        import stc_hep.plot as plot

        if self.result is None:
            raise InputError("There is nothing to plot yet: run monte_carlo_hypotest first.")
        if isinstance(self.result, LimitResult):
            return _show(plot.limit_scan(self.result), path)
        return _show(plot.distribution(self.result), path)

    @checked
    def plot_data(
        self,
        data: Any = None,
        signal_hist: Any = None,
        background_hist: Any = None,
        delta: Any = None,
        delta_s: Any = None,
        path: PathType | None = None,
        plot_signal: bool = True,
        plot_background: bool = True,
        plot_data: bool = True,
    ) -> "Figure":
        """Show the data over the stacked signal and background.

        A histogram or uncertainty that is left out takes its value from the calculator.

        Args:
            data: The observed counts.
            signal_hist: The expected signal yields.
            background_hist: The expected background yields.
            delta: The relative uncertainty of the background.
            delta_s: The relative uncertainty of the signal.
            path: A file to save the plot to. A name without a suffix gets ``.png``.
            plot_signal: Whether to draw the signal.
            plot_background: Whether to draw the background.
            plot_data: Whether to draw the data.

        Returns:
            The matplotlib figure.

        Raises:
            InputError: If a signal or background to be drawn is missing, the bins do not match, or
                ``path`` cannot be written.
        """
        import stc_hep.plot as plot

        found = self._histograms(signal_hist, background_hist, data)
        blank = next((template.scaled(0) for template in found.values()), None)
        signal = found.get("signal_hist", None if plot_signal else blank)
        background = found.get("background_hist", None if plot_background else blank)
        inputs = self._inputs(signal, background, data, delta, delta_s, plot_data)
        return _show(plot.stack(inputs.yields(plot_signal, plot_background)), path)

    def _histograms(self, *given: Any) -> dict[str, Template]:
        """Return the given signal, background and data as templates, or else the stored ones."""
        found = {}
        for (name, attribute), new in zip(_ATTRIBUTES.items(), given, strict=True):
            source = getattr(self, attribute) if new is None else new
            if source is None:
                continue
            found[name], kept = as_template(source, name), self._imported.get(name)
            is_array = not (is_histogram(source) or isinstance(source, Template | tuple))
            if new is None and is_array and kept and len(kept.values) == len(found[name].values):
                found[name] = replace(kept, values=found[name].values)
        return found

    def _inputs(
        self,
        signal: Any = None,
        background: Any = None,
        data: Any = None,
        delta: Any = None,
        delta_s: Any = None,
        with_data: bool = True,
    ) -> Inputs:
        found = self._histograms(signal, background, data)
        if not with_data:
            found.pop("data", None)
        correlated = choice("syst_type", self.syst_type, ("uncorrelated", "correlated"))
        return Inputs(
            found,
            self.delta if delta is None else delta,
            self.delta_s if delta_s is None else delta_s,
            per_bin=correlated == "uncorrelated",
            is_reordered=self._is_reordered,
        )

    def _toys(self) -> Toys:
        hybrid = choice("method", self.method, ("hybrid", "frequent", "frequentist")) == "hybrid"
        # Scripts for the published class fix their toys with numpy.random.seed.
        seed = int(np.random.randint(2**31)) if self.seed is None else self.seed  # noqa: NPY002
        kind: Any = "hybrid" if hybrid else "frequentist"
        return Toys(self.ntoys, seed=seed, kind=kind, progress=None if self.verbose else False)

    def _say(self, line: str) -> None:
        if self.verbose:
            print(line)

    def _toy_significance(self, model: Model, statistic: Any, toys: Toys) -> tuple[float, float]:
        self.result = result = significance(model, method=toys, statistic=statistic)
        sign = -1 if result.settings["statistic"] == "clsb" else 1
        self._q0_obs = sign * result.statistic
        self._q0_dist = sign * result.toys.values if result.toys else None
        below, above = ("< ", "> ") if result.is_bound else ("", "")
        self._say(
            f"Observed statistic: {self._q0_obs:.3f}, p-value: {below}{result.p_value:.5g}, "
            f"significance: {above}{result.z:.3f} sigma"
        )
        return result.p_value, result.z

    def _toy_limit(self, model: Model, statistic: Any, toys: Toys) -> float | None:
        """Test the points of ``ul_grid`` in rising order, and return the first excluded one."""
        check_level(self.cl, self.criterion, above=0.5)
        grid = np.linspace(0, 5, 11) if self.ul_grid is None else amount("ul_grid", self.ul_grid)
        if not grid.any():
            raise InputError("ul_grid needs at least one positive value of mu.")
        tests, limit = [], None
        for mu in np.unique(grid[grid > 0]).tolist():  # Nothing is ever excluded at 0.
            tests.append(hypotest(model, mu, method=toys, statistic=statistic))
            p_value = getattr(tests[-1], self.criterion)
            self._say(f"mu={mu:.4g}: p={p_value:.3f}")
            if p_value <= 1 - self.cl:
                limit = mu
                break
        if limit is None:
            warn(f"ul_grid ends at {grid.max():g}, before the limit. Extend it.")
        else:
            self._say(f"Approx. {100 * self.cl:g}% CL upper limit: mu < {limit:.3g}")
            if len(tests) == 1:
                warn(
                    f"The limit may lie far below {limit:g}, where ul_grid starts. Start it lower."
                )
        self._qmu_obs = [test.statistic for test in tests]
        self._qmu_dists = [test.toys.values for test in tests if test.toys]
        self._p_values = [getattr(test, self.criterion) for test in tests]
        self.result = as_limit(tests, limit, self.cl, self.criterion)
        return limit


def _show(figure: "Figure", path: PathType | None) -> "Figure":
    import matplotlib.pyplot as plt

    import stc_hep.plot as plot

    if path:
        plot.save(figure, path if Path(path).suffix else f"{path}.png")
    plt.show()
    return figure
