"""``plotImpacts.py``, which draws the JSON file of ``combineTool.py -M Impacts``."""

import argparse
import math
from typing import Any

from stc_hep.cli.combine.job import FlagParser, count
from stc_hep.common import InputError, listed, nearest, warn, whole_number
from stc_hep.inference.results import Impact, ImpactKind, ImpactsResult

from ._shared import FROM_FILE, finite, outputs, parse, plotting, read_json, translations, write

_STYLE = """--height= --left-margin= --label-size= --set-label-size= --color-groups= --checkboxes
    --transparent --auto-page"""
_SORTS = ("impact", "pull", "constraint")
_IN_SUMMARY = 10


def plot_impacts(argv: list[str]) -> None:
    """Write ``OUTPUT.pdf``, with as many pages as the nuisance parameters need."""
    args = parse(_parser(), argv, _STYLE)
    if args.pullDef not in (None, "relDiffAsymErrs", "diffPullAsym"):
        raise InputError(
            f"--pullDef {args.pullDef} is not supported. The points show relDiffAsymErrs, and the "
            "crosses diffPullAsym."
        )
    if args.pullDef == "diffPullAsym":
        warn("--pullDef diffPullAsym is shown by the crosses. The points stay relDiffAsymErrs.")
    size, names = whole_number("--per-page", args.per_page, 1, 500), translations(args.translate)
    result, paths = _read(args), outputs(args.output, ["pdf"])
    summary = outputs(f"{args.output}_summary", ["pdf"] * args.summary)
    plot = plotting()
    from matplotlib import pyplot

    def page(**options: Any) -> Any:
        label = plot.Label(experiment="CMS", status=args.cms_label)
        options |= {"blind": args.blind, "unit": args.units, "names": names, "label": label}
        pyplot.close(figure := plot.impacts(result, **options))
        return figure

    total, pages = len(result.impacts), []
    for number in range(min(math.ceil(total / size), args.max_pages or total)):
        print(f">> Doing page {number}, have {min(size, total - number * size)} parameters")
        pages.append(page(top=size, skip=number * size, sort=args.sort, relative=args.relative))
    write(pages, paths)
    if summary:
        write([page(top=_IN_SUMMARY, sort=by, relative=args.relative) for by in _SORTS], summary)


def _read(args: argparse.Namespace) -> ImpactsResult:
    with read_json(args.input, "the file of 'combineTool.py -M Impacts -o'") as data:
        fits = {str(entry["name"]): entry["fit"] for entry in data["POIs"]}
        if not (fits and data["params"]):
            raise ValueError("it has no parameters to draw")
        poi = args.POI or next(iter(fits))
        if poi not in fits:
            raise InputError(f"{args.input} has no impacts on {poi!r}. {nearest(poi, fits)}")
        rows = tuple(_impact(entry, poi) for entry in data["params"])
        kind: ImpactKind = "linear" if data.get("method") in ("hesse", "robust") else "full"
        ends = _triple(fits[poi])
        result = ImpactsResult(poi=poi, poi_fit=ends, impacts=rows, kind=kind, **FROM_FILE)
    if failed := [row.name for row in rows if not row.fit[0] < row.fit[2]]:
        warn(f"No uncertainty, so the fit may have failed: {listed(failed)}.")
    return result


def _impact(entry: Any, poi: str) -> Impact:
    name, kind = str(entry["name"]), str(entry["type"])
    try:
        prefit = None if kind == "Unconstrained" else _triple(entry["prefit"])
        fit, shifted = _triple(entry["fit"]), _triple(entry[poi])
    except ValueError as error:
        raise ValueError(f"for {name}, {error}") from None
    if prefit and not (prefit[0] <= prefit[1] <= prefit[2] and prefit[0] < prefit[2]):
        warn(f"{name} has no pre-fit interval, so its fitted value is written out instead.")
        prefit = None
    return Impact(name=name, constraint=kind, groups=(), prefit=prefit, fit=fit, poi=shifted)


def _triple(values: Any) -> tuple[float, float, float]:
    low, best, high = map(finite, values)
    return low, best, high


def _parser() -> FlagParser:
    parser = FlagParser(prog="plotImpacts.py", description="Draws impacts and pulls.")
    add = parser.add_argument
    add("--input", "-i", required=True, help="the JSON file of -M Impacts")
    add("--output", "-o", required=True, help="the name of the PDF file, without .pdf")
    add("--translate", "-t", metavar="JSON", help="the text to show for each name")
    add("--POI", help="the parameter of interest (the first)")
    add("--units", default="", help="its unit")
    add("--blind", action="store_true", help="hide its fitted value")
    add("--sort", "-s", choices=_SORTS, default="impact", help="what ranks the parameters")
    add("--relative", "-r", action="store_true", help="divide impacts by the POI's uncertainty")
    add("--per-page", type=count, default=30, help="the parameters on each page (30)")
    add("--max-pages", type=lambda text: max(int(text), 0), help="the most pages to write")
    add(
        "--summary",
        action="store_true",
        help="put the top ten of each ranking in OUTPUT_summary.pdf",
    )
    add("--cms-label", default="Internal", help="the text after CMS (Internal)")
    add("--pullDef", help=argparse.SUPPRESS)
    return parser
