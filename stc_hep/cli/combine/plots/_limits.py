"""``plotLimits.py``, which draws the JSON files of ``combineTool.py -M CollectLimits``."""

import argparse
import re
from collections.abc import Collection

import numpy as np

from stc_hep.cli.combine.job import FlagParser
from stc_hep.common import InputError, listed, warn
from stc_hep.inference.results import LimitResult, LimitScan, MassScanResult

from ._shared import (
    FROM_FILE,
    colour,
    finite,
    note_style,
    outputs,
    parse,
    plotting,
    read_json,
    with_unique_names,
    write,
)

LIMIT_KEYS = {-1: "obs", 0.025: "exp-2", 0.16: "exp-1", 0.5: "exp0", 0.84: "exp+1", 0.975: "exp+2"}
"""The key in the JSON file for each value of the branch ``quantileExpected``."""

_SHOWN = {
    "obs": ["obs"],
    "exp0": ["exp0"],
    "exp1": ["exp-1", "exp+1"],
    "exp2": ["exp-2", "exp+2"],
    "exp": ["exp-2", "exp-1", "exp0", "exp+1", "exp+2"],
}
"""The keys of the JSON file that each word of ``--show`` stands for."""

_QUANTILES = {key: quantile for quantile, key in LIMIT_KEYS.items() if key != "obs"}
_SETTING = re.compile(r"""\s*(\w+)\s*=\s*("[^"]*"|'[^']*'|[^,]*)\s*(?:,|$)""")
_MAKER = "a file of 'combineTool.py -M CollectLimits'"


def plot_limits(argv: list[str]) -> None:
    """Write ``OUTPUT.pdf`` and ``OUTPUT.png``."""
    args = parse(_parser(), argv, "--pad-style= --table_vals=")
    if unknown := [word for word in args.show.split(",") if word not in _SHOWN]:
        raise InputError(f"--show takes {', '.join(_SHOWN)}, not {unknown[0]!r}.")
    shown = {key for word in args.show.split(",") for key in _SHOWN[word]}
    # The plot gives bands only to the first, so whole files go before single curves.
    sources = sorted(args.input, key=lambda text: ":" in text)
    if (whole := sum(":" not in text for text in sources)) > 1:
        warn(f"Only {sources[0]} gets bands. The other files get their observed and median limits.")
    names, results, colours = zip(*(_source(text, shown) for text in sources), strict=True)
    scans = dict(
        zip(with_unique_names(("", *names[1:]) if whole == 1 else names), results, strict=True)
    )
    reference = None
    if args.ratio_to is not None:
        path, _, key = args.ratio_to.partition(":")
        if not key:
            raise InputError(f"--ratio-to takes FILE:KEY, such as {path}:exp0.")
        reference = {mass: found[key] for mass, found in _read(path, [key]).items()}
    paths, plot = outputs(args.output), plotting()
    note = ", ".join(filter(None, (args.title_left, args.scenario_label, args.title_right)))
    figure = plot.brazil(
        scans,
        xlabel=args.x_title,
        ylabel=f"95% CL limit on {args.limit_on}" if args.y_title is None else args.y_title,
        log=args.logy,
        log_mass=args.logx,
        ratio_to=reference,
        colors={name: own for name, own in zip(scans, colours, strict=True) if own},
        label=plot.Label(experiment="CMS", status=args.cms_sub, note=note),
    )
    write([figure], paths)


def _source(text: str, shown: Collection[str]) -> tuple[str, MassScanResult, str | None]:
    """Return the name, the limits and the colour for ``FILE``, or for ``FILE:KEY[:SETTINGS]``."""
    path, has_key, rest = text.partition(":")
    if not has_key:
        return path.removesuffix(".json"), _result(_read(path, shown)), None
    key, _, typed = rest.partition(":")
    if _SETTING.sub("", typed):
        raise InputError(f'{typed!r} is not a list of settings such as Title="Text",LineColor=2.')
    settings = {name: value.strip() for name, value in _SETTING.findall(typed)}
    title, own = settings.pop("Title", f"{path}:{key}").strip("\"'"), None
    if re.fullmatch("[0-9]{1,9}", settings.get("LineColor", "")):
        own = colour(int(settings.pop("LineColor")))
    note_style(list(settings))
    # A key of the user's own, as for a theory curve, is drawn like an observed limit.
    kind = key if key in _QUANTILES else "obs"
    return title, _result({m: {kind: found[key]} for m, found in _read(path, [key]).items()}), own


def _read(path: str, keys: Collection[str]) -> dict[float, dict[str, float]]:
    """Return the values of the keys at each mass that has any, and warn of missing ones."""
    with read_json(path, _MAKER) as data:
        table = {
            finite(float(mass)): {key: finite(entry[key]) for key in keys if key in entry}
            for mass, entry in data.items()
        }
    for key in sorted(keys):
        lacking = [f"{mass:g}" for mass, found in table.items() if key not in found]
        if not any(table.values()):
            raise InputError(f"{path} has no {key!r}. Give {_MAKER}, or other keys with --show.")
        if lacking:
            warn(f"{path} has no {key} at the mass {listed(lacking)}, so none is drawn there.")
    return {mass: table[mass] for mass in sorted(table) if table[mass]}


def _result(table: dict[float, dict[str, float]]) -> MassScanResult:
    present = {key for found in table.values() for key in found}
    keys = [key for key in _QUANTILES if key in present]
    if len(keys) > 1:  # A band needs both of its edges.
        keys = [key for key in keys if key.translate(str.maketrans("+-", "-+")) in present]
    limits = tuple(
        LimitResult(
            observed=found.get("obs"),
            expected=tuple(found.get(key) for key in keys),
            quantiles=tuple(_QUANTILES[key] for key in keys),
            cl=0.95,
            criterion="cls",
            scan=LimitScan(mu=np.empty(0), observed=None, expected=np.empty((len(keys), 0))),
            **FROM_FILE,
        )
        for found in table.values()
    )
    return MassScanResult(masses=tuple(table), limits=limits, significances=(), **FROM_FILE)


def _parser() -> FlagParser:
    parser = FlagParser(prog="plotLimits.py", description="Draws limits against the mass.")
    add = parser.add_argument
    add("input", nargs="+", help='FILE for limits with bands, or FILE:KEY[:Title="A",LineColor=2]')
    add("--output", "-o", default="limit", help="the name of the files, without a suffix (limit)")
    add("--show", default="exp,obs", help=f"any of {', '.join(_SHOWN)} (exp,obs)")
    add("--ratio-to", metavar="FILE:KEY", help="add a panel with the ratios to this curve")
    add("--x-title", default="m_{H} (GeV)", help="the title of the x axis")
    add("--y-title", help="the title of the y axis")
    add("--limit-on", default="#sigma/#sigma_{SM}", help="the quantity in the default y title")
    add("--logx", action="store_true", help="make the x axis logarithmic")
    add("--logy", action="store_true", help="make the y axis logarithmic")
    add("--cms-sub", default="Internal", help="the text after CMS (Internal)")
    for flag in ("--title-left", "--title-right", "--scenario-label"):
        add(flag, default="", help="text above the plot")
    add("--auto-style", nargs="?", help=argparse.SUPPRESS)  # Curves always get their own colours.
    return parser
