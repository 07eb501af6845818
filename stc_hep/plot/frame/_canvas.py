"""Axes in the CMS style, made without changing the global rcParams.

The style applies only inside the ``with`` block of `canvas`. Matplotlib reads some rcParams only
when a figure is rendered, which is after that block has ended. So fonts and ticks are also set on
the artists themselves.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import matplotlib as mpl
import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, ScalarFormatter

from stc_hep.common import InputError, checked

from . import _text

_P = ParamSpec("_P")
_R = TypeVar("_R")

Target: TypeAlias = Axes | Iterable[Axes | Iterable[Axes]] | None
Split: TypeAlias = Literal["below", "beside"]

BLUE, ORANGE, RED, PURPLE, GREY = "#5790fc", "#f89c20", "#e42536", "#964a8b", "#9c9ca1"
INNER_BAND, OUTER_BAND = "#ffdf7f", "#85d1fb"
CURVE_COLOURS = ("#3f90da", "#ffa90e", "#832db6", "#2ca02c", "#a96b59", "#f781bf")
SIZE = (8.0, 7.0)

_FONTS = ["TeX Gyre Heros", "DejaVu Sans"]
_FONT_SIZE = 18.0
_GRIDS: dict[Split, dict[str, Any]] = {
    "below": {"nrows": 2, "ncols": 1, "height_ratios": (3, 1), "hspace": 0.05},
    "beside": {"nrows": 1, "ncols": 2, "wspace": 0.05},
}


@checked
@dataclass(frozen=True, kw_only=True)
class Label:
    """The line of text above a plot. Only the parts that you give are shown.

    Attributes:
        experiment: The name in bold, such as ``"CMS"``.
        status: The words in italics after the name, such as ``"Private work"``.
        lumi: The integrated luminosity in inverse femtobarns.
        energy: The centre-of-mass energy in TeV.
        note: Further text on the right, with math as in the title of an axis.

    Raises:
        InputError: If ``lumi`` or ``energy`` is not a positive, finite number.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> model = builder.add_data([62, 33]).build()
        >>> label = stc.plot.Label(experiment="CMS", status="Private work", energy=13.6)
        >>> figure = stc.plot.stack(stc.yields(model), label=label)
        >>> [text.get_text() for text in figure.axes[0].texts]
        ['CMS', 'Private work', '13.6 TeV']
    """

    experiment: str = ""
    status: str = ""
    lumi: float | None = None
    energy: float | None = None
    note: str = ""

    def __post_init__(self) -> None:
        for name, unit in (("lumi", "inverse femtobarns"), ("energy", "TeV")):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be a positive number of {unit}, not {value!r}.")


def drawing(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Decorate a plotting function, to check its arguments and explain its failures.

    Numbers that no axis can show raise an `InputError`, and the unfinished figure is closed.
    """

    @functools.wraps(function)
    def draw(*args: _P.args, **options: _P.kwargs) -> _R:
        before = set(plt.get_fignums())
        try:
            with np.errstate(all="ignore"):
                return function(*args, **options)
        except (ValueError, ArithmeticError) as error:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The plot cannot be drawn: {str(error).strip().rstrip('.')}. Look for numbers in "
                "it that are not finite, or errors that are negative."
            ) from error

    return checked(draw)


def figure_of(ax: Axes) -> Figure:
    """Return the top-level figure of ``ax``, even if ``ax`` is in a subfigure."""
    return ax.figure.figure


@contextmanager
def canvas(
    target: Target,
    label: Label | None,
    *,
    size: tuple[float, float] = SIZE,
    split: Split | None = None,
) -> Iterator[list[Axes]]:
    """Yield a list of styled axes to draw into, and write ``label`` above them afterwards.

    The list has one entry, or two if ``split`` says where the second panel goes.
    """
    given = [] if target is None else list(np.ravel(np.asarray(target, dtype=object)))
    if len(given) > 1 + bool(split) or not all(isinstance(ax, Axes) for ax in given):
        raise InputError(f"ax must be one matplotlib Axes{' or a pair of them' * bool(split)}.")
    with mpl.rc_context(_style(_font_size(given[0]) if given else _FONT_SIZE)):
        axes = given or [plt.figure(figsize=size, layout="constrained").add_subplot()]
        if split and len(axes) == 1:
            axes.append(_split(axes[0], split))
        for ax in axes:
            _dress(ax)
        if split:
            _join(axes[0], axes[1], split)
        yield axes
        for ax in axes:
            if _has_power(ax.xaxis):  # The power of ten stands where the axis title would.
                ax.xaxis.labelpad = font_size()
        _draw_label(axes[0], axes[-1 if split == "beside" else 0], label or Label())


def grid(count: int) -> list[Axes]:
    """Return the axes of a new figure with ``count`` plots of the usual size."""
    columns = math.ceil(math.sqrt(count)) if count > 3 else count
    rows = math.ceil(count / columns)
    # The margins are fixed, since a layout engine would be slow, and would resize the axes after
    # their legends have been fitted.
    (width, height), (left, bottom, right, top) = (7.4, 7.6), (1.25, 0.95, 0.3, 0.55)
    figure = plt.figure(figsize=(width * columns, height * rows), layout="none")
    cells = figure.add_gridspec(
        rows,
        columns,
        left=left / (width * columns),
        right=1 - right / (width * columns),
        bottom=bottom / (height * rows),
        top=1 - top / (height * rows),
        wspace=(left + right) / (width - left - right),
        hspace=(bottom + top) / (height - bottom - top),
    )
    return [figure.add_subplot(cells[index]) for index in range(count)]


def check_colours(given: Mapping[str, str] | None) -> Mapping[str, str]:
    """Return the colours that a user gave, or raise an error if matplotlib does not know one."""
    if wrong := [colour for colour in (given or {}).values() if not is_color_like(colour)]:
        raise InputError(f"{wrong[0]!r} is not a colour. Give a name such as 'red', or '#rrggbb'.")
    return given or {}


def curve_colours(names: Iterable[str], given: Mapping[str, str] | None) -> dict[str, str]:
    """Return the colour of each curve: the given one, or black for the first and others after."""
    given = check_colours(given)
    usual = itertools.chain(["black"], itertools.cycle(CURVE_COLOURS))
    return {name: given.get(name, own) for name, own in zip(names, usual, strict=False)}


def retitle(figure: Figure, axis: str, title: str) -> None:
    """Replace the titles of the x axes of a figure, or those of the y axes of its main panels."""
    for ax in figure.axes:
        own = ax.xaxis if axis == "x" else ax.yaxis
        is_main = bool(ax.get_legend()) or ax is figure.axes[0]
        if (own.get_label_text() and axis == "x") or (axis == "y" and is_main):
            own.label.set_text(_text.axis_title(title))


def font_size() -> float:
    """Return the font size of the axis titles of the current `canvas`, in points."""
    return float(mpl.rcParams["font.size"])


def inches(ax: Axes) -> tuple[float, float]:
    """Return the width and height of ``ax`` in inches."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def name_ticks(ax: Axes, places: Sequence[float], names: Sequence[str]) -> None:
    """Put names in place of numbers on the x axis, rotated if they would not fit side by side."""
    upright = len(names) * max(map(len, names)) > 55
    size = font_size() * min(0.83, 20 / len(names))
    ax.set_xticks(places, names, rotation=90 * upright, fontsize=size)
    ax.xaxis.set_minor_locator(NullLocator())


def lay_out(ax: Axes) -> None:
    """Give ``ax`` the size that the figure's layout engine, if it has one, will give it."""
    figure = figure_of(ax)
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)


def _font_size(ax: Axes) -> float:
    """Return a font size that suits the size of the user's axes."""
    lay_out(ax)
    width, height = inches(ax)
    return min(max(3.8 * min(width, 1.1 * height), 7.0), _FONT_SIZE)


def _style(size: float) -> Any:
    return {
        **mplhep.style.CMS,
        "font.family": _FONTS,
        "font.size": size,
        "mathtext.fontset": "dejavusans",
        "text.usetex": False,
        "text.parse_math": True,
        "lines.linewidth": size / 9,
        "lines.markersize": size / 3,
        "hatch.linewidth": 0.8,
    }


def _split(ax: Axes, split: Split) -> Axes:
    """Shrink ``ax``, and return new axes in the space that is freed."""
    cell = ax.get_subplotspec()
    if cell is not None:
        halves = cell.subgridspec(**_GRIDS[split])
        ax.set_subplotspec(halves[0])
        return ax.figure.add_subplot(halves[1])
    box = ax.get_position()
    first, second = box.splity(0.25)[::-1] if split == "below" else box.splitx(0.5)
    ax.set_position(first)
    return ax.figure.add_axes(second.bounds)


def _join(first: Axes, second: Axes, split: Split) -> None:
    """Make two panels share an axis, and hide the tick labels between them."""
    if split == "below":
        if not first.get_shared_x_axes().joined(first, second):
            second.sharex(first)
        first.tick_params(which="both", labelbottom=False)
        second.locator_params(axis="y", nbins=4)
    else:
        if not first.get_shared_y_axes().joined(first, second):
            second.sharey(first)
        second.tick_params(which="both", labelleft=False)


def style_text(ax: Axes) -> None:
    """Set the fonts of the tick labels and axis titles of ``ax``."""
    size = font_size()
    ax.tick_params(which="both", labelsize=0.83 * size, labelfontfamily=_FONTS, pad=size / 3)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set(fontsize=size, fontfamily=_FONTS, usetex=False, parse_math=True)
        axis.get_offset_text().set(fontsize=0.7 * size, fontfamily=_FONTS)


def _dress(ax: Axes) -> None:
    """Give ``ax`` the fonts, ticks and frame of the style."""
    size = font_size()
    style_text(ax)
    ax.minorticks_on()
    ax.set_axisbelow(False)
    ax.tick_params(which="both", direction="in", top=True, right=True)
    ax.tick_params(which="major", length=size / 2, width=size / 18)
    ax.tick_params(which="minor", length=size / 4, width=size / 24)
    ax.spines[:].set_linewidth(size / 13)
    for axis in (ax.xaxis, ax.yaxis):
        formatter = ScalarFormatter(useOffset=False, useMathText=True)
        formatter.set_powerlimits((-4, 5))
        axis.set_major_formatter(formatter)


def _has_power(axis: Axis) -> bool:
    """Return whether a common power of ten is written at the end of an axis."""
    formatter = axis.get_major_formatter()
    formatter.set_locs(list(axis.get_majorticklocs()))
    return bool(formatter.get_offset())


def _draw_label(left: Axes, right: Axes, label: Label) -> None:
    size = font_size()

    def write(ax: Axes, text: str, after: Any, x: float, gap: float, **style: Any) -> Any:
        place: dict[str, Any] = {
            "xycoords": (after, "axes fraction"),
            "textcoords": "offset points",
        }
        return ax.annotate(text, (x, 1), (gap, 0.4 * size), **place, **style)

    # The power of ten of the y axis stands in the same corner, so the name goes after it.
    indent = 2.6 * size * _has_power(left.yaxis)
    start: tuple[Any, float, float] = ("axes fraction", 0, indent)
    if label.experiment:
        name = write(left, _text.literal(label.experiment), *start, weight="bold", size=1.25 * size)
        start = (name, 1, 0.3 * size)
    if label.status:
        status = _text.literal(label.status)
        start = (write(left, status, *start, style="italic", size=0.95 * size), 1, 0)
    energy = "" if label.energy is None else f"{label.energy:g} TeV"
    if label.lumi is not None:
        energy = f"{label.lumi:g} {_text.math('fb^{-1}')}" + f" ({energy})" * bool(energy)
    if text := ", ".join(filter(None, (_text.axis_title(label.note), energy))):
        end = write(right, text, "axes fraction", 1, 0, ha="right", size=0.85 * size)
        if label.note and not isinstance(start[0], str):
            lay_out(left)
            if end.get_window_extent().x0 < start[0].get_window_extent().x1 + size:
                end.set_y(1.8 * size)  # There is no room beside the status, so it goes above.
