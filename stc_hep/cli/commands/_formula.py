"""``stc formula``: the closed forms for yields typed on the command line."""

import argparse
import json
import math
from functools import partial
from typing import Any

import numpy as np

import stc_hep.formulas as formulas
from stc_hep.cli.commands.options import fraction, number
from stc_hep.common import InputError, Table, warn
from stc_hep.formulas import amount

_EXAMPLES = """examples:
  stc formula -s 30 -b 100 --delta 0.2
  stc formula -s 30 --observed 130 --control-count 25 --tau 0.25
  stc formula -s 7 13 25 -b 70 69 73 --delta 0.2
  stc formula -s 4 9 15 -b 40 22 6 --control 300 35 -b 12 10 9 --control 20 140"""

_LABELS = {
    "z_discovery": "expected Z of discovery",
    "p_value": "expected p-value",
    "z_exclusion": "expected Z of exclusion",
    "limit_cls": "expected limit on mu (CLs)",
    "limit_clsb": "expected limit on mu (CLs+b)",
    "q0": "observed q0",
    "observed_z": "observed Z",
    "observed_p_value": "observed p-value",
    "q_mu": "observed q_mu at mu = 1",
    "observed_limit_cls": "observed limit on mu (CLs)",
    "observed_limit_clsb": "observed limit on mu (CLs+b)",
}


def register(subparsers: Any) -> None:
    """Add the command ``formula`` to the parser."""
    parser = subparsers.add_parser(
        "formula",
        help="significances and limits in closed form",
        description="Significances and limits in closed form. Several numbers are several bins.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    numbers = partial(parser.add_argument, type=number, nargs="+", metavar="X")
    numbers("-s", "--signal", required=True, help="signal yield in each bin")
    numbers("-b", "--background", action="append", help="yield in each bin, once per background")
    numbers(
        "--delta", type=fraction, help="relative background uncertainty in each bin, as 0.2 or 20%%"
    )
    numbers("--tau", help="background in the control region over that in the signal region")
    numbers(
        "-m", "--control-count", help="events in the control region; with --tau, in place of -b"
    )
    numbers("--control", action="append", help="yield in each shared control region, once per -b")
    parser.add_argument("-n", "--observed", type=number, metavar="N", help="events in a single bin")
    parser.add_argument("--cl", type=fraction, default=0.95, help="confidence level (default 0.95)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    values = _independent_bins(args) if args.control is None else _shared_regions(args)
    values["p_value"] = formulas.p_value(values["z_discovery"])
    values = {key: values[key] for key in _LABELS if key in values}
    infinite = [key for key, value in values.items() if math.isinf(value)]
    if infinite:
        warn(f"A signal or background of zero makes these infinite: {', '.join(infinite)}.")
    if args.json:
        print(json.dumps({**values, **dict.fromkeys(infinite), "cl": args.cl}, indent=2))
    else:
        rows = [(_LABELS[key], f"{value:.6g}") for key, value in values.items()]
        print(Table(f"Closed forms, with limits at {100 * args.cl:g}% CL", rows).text())


def _limits(prefix: str, limit: Any, cl: float) -> dict[str, float]:
    """Return the limits on both CLs and CLs+b, under keys that start with ``prefix``."""
    return {f"{prefix}_{name}": limit(cl=cl, criterion=name) for name in ("cls", "clsb")}


def _independent_bins(args: argparse.Namespace) -> dict[str, float]:
    """Return the results for bins whose background uncertainties, if any, are independent."""
    s, b = args.signal, _total_background(args)
    spread: dict[str, Any] = {"delta": args.delta, "tau": args.tau}
    if args.delta and min(args.delta) > 1:
        warn("--delta is a fraction, so a value above 1 is more than 100%. 0.2 or 20% is a fifth.")
    values = {
        "z_discovery": formulas.z_discovery(s, b, axis=0, **spread),
        "z_exclusion": formulas.z_exclusion(s, b, axis=0, **spread),
        **_limits("limit", partial(formulas.expected_limit, s, b, axis=0, **spread), args.cl),
    }
    if args.observed is None:
        return values
    if len(s) > 1:
        raise InputError("--observed is for one bin. For several, use stc limit or significance.")
    known: dict[str, Any] = {key: given[0] for key, given in spread.items() if given} | {"b": b[0]}
    n = args.observed
    q0 = formulas.q0(n, **known)
    return values | {
        "q0": q0,
        "observed_z": math.sqrt(q0),
        "observed_p_value": formulas.p_value(math.sqrt(q0)),
        "q_mu": formulas.q_mu(n, s[0], **known),
        **_limits("observed_limit", partial(formulas.observed_limit, n, s[0], **known), args.cl),
    }


def _total_background(args: argparse.Namespace) -> Any:
    """Return each bin's background: the sum of all ``-b``, or the control count over tau."""
    bins = len(args.signal)
    for flag, given in (("--delta", args.delta), ("--tau", args.tau)):
        if given is not None and len(given) not in (1, bins):
            raise InputError(f"{flag} has {len(given)} numbers. Give one, or one per bin ({bins}).")
    if args.control_count is None:
        return _rows("--background", args.background, bins).sum(0)
    if args.background or not args.tau or min(args.tau) <= 0:
        raise InputError("--control-count needs a positive --tau, and replaces --background.")
    return _rows("--control-count", [args.control_count], bins)[0] / args.tau


def _shared_regions(args: argparse.Namespace) -> dict[str, float]:
    """Return the results for bins that share the control regions of ``--control``."""
    if any(x is not None for x in (args.delta, args.tau, args.control_count, args.observed)):
        raise InputError(
            "--control does not go with --delta, --tau, --control-count or --observed."
        )
    b = _rows("--background", args.background, len(args.signal))
    if len(args.control) != len(b):
        raise InputError(f"Give --control once for each of the {len(b)} --background.")
    yields = args.signal, b, _rows("--control", args.control, len(args.control[0]))
    return {
        "z_discovery": formulas.z_discovery_regions(*yields),
        "z_exclusion": formulas.z_exclusion_regions(*yields),
        **_limits("limit", partial(formulas.expected_limit_regions, *yields), args.cl),
    }


def _rows(flag: str, rows: list[list[float]] | None, size: int) -> Any:
    """Return the values of a repeated flag as an array, with one row of ``size`` for each use."""
    if rows is None:
        raise InputError("Give --background, or --control-count with --tau.")
    for row in rows:
        if len(row) != size:
            raise InputError(f"{flag} has {len(row)} number(s), but there are {size} bin(s).")
    return np.array([amount(flag, row) for row in rows])
