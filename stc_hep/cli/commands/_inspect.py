"""``stc inspect``: what a file holds, and which of its templates look suspicious."""

import argparse
import json
from typing import Any

from stc_hep.cli.commands.options import (
    add_model_arguments,
    flags_in_use,
    model_path,
    plain_data,
    read_model,
)
from stc_hep.common import InputError, Table
from stc_hep.io import format_of, own_format

_ROWS = 100
"""The number of rows of each table that are printed without ``--all``."""


def register(subparsers: Any) -> None:
    """Add the command ``inspect`` to the parser."""
    summary = (
        "show what a model, a ROOT file or a saved result holds, and flag suspicious templates"
    )
    parser = subparsers.add_parser("inspect", help=summary, description=summary)
    add_model_arguments(parser)
    parser.add_argument("--all", action="store_true", help=f"print more than {_ROWS} rows a table")
    parser.add_argument("--json", action="store_true", help="print everything as one JSON object")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from stc_hep.io import inspect_datasets, inspect_model, inspect_root, inspect_toys

    path = model_path(args)
    own = own_format(path)
    if own and flags_in_use(args):
        raise InputError(
            f"{path} is no model but stc-hep's saved {own}, so it takes no model flags."
        )
    kind = f"saved {own}" if own else format_of(path)
    if own == "result":
        _show_result(path, kind, as_json=args.json)
        return
    if own:
        inventory = inspect_toys(path) if own == "toys" else inspect_datasets(path)
    elif kind == "ROOT file" and set(flags_in_use(args)) <= {"pattern"}:
        inventory = inspect_root(path, args.pattern)
    else:
        inventory = inspect_model(read_model(args))
    if args.json:
        _print_json(kind, inventory)
        return
    print(f"{path}: {kind}")
    for name, records in inventory.items():
        if records:
            print(_section(name, records, len(records) if args.all else _ROWS))
    if inventory.get("variables"):
        print("A datacard names these objects as workspace:object.")
    elif inventory.get("histograms") == []:
        has_events = any(entry["entries"] is not None for entry in inventory["objects"])
        advice = " In Python, stc_hep.fill_templates makes them from its events." * has_events
        print(f"The file holds no one-dimensional histograms.{advice}")
    elif inventory.get("flags") == []:
        print("No template looks suspicious.")


def _print_json(kind: str, contents: dict[str, Any]) -> None:
    print(json.dumps({"format_version": 1, "kind": kind, **contents}, indent=2))


def _show_result(path: str, kind: str, *, as_json: bool) -> None:
    from stc_hep.io.stored import load_result

    result = load_result(path)
    name = type(result).__name__
    if as_json:
        _print_json(kind, {"type": name, "result": plain_data(result)})
    else:
        print(f"{path}: {kind} ({name})\n{result}")


def _section(name: str, records: list[dict[str, Any]], most: int) -> str:
    """Format records as a titled table of at most ``most`` rows."""
    rows = [[_cell(value) for value in record.values()] for record in records[:most]]
    header = [key.replace("_", " ") for key in records[0]]
    text = Table(f"{name.capitalize()} ({len(records)})", rows, header).text()
    return text + f"\n  ... and {len(records) - most} more; see --all" * (len(records) > most)


def _cell(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "yes" if value else "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
