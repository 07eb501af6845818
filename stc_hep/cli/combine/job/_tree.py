"""The ``limit`` tree of Combine's output file, and the name of that file."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stc_hep.common import InputError, reserve_output
from stc_hep.io.root import new_root_file, write_columns, write_parcels, write_tree_file

DEFAULT_SEED = 123456
"""Combine's default seed."""


@dataclass(frozen=True)
class Row:
    """One entry of the ``limit`` tree.

    ``quantile`` is -1 for an observed result, and ``extra`` holds the values of further branches.
    ``values`` are those of the fitted parameters at this entry, if the method has any.
    """

    limit: float
    quantile: float = -1.0
    error: float = 0.0
    extra: Mapping[str, float] = field(default_factory=dict)
    values: Mapping[str, float] | None = None


def output_path(args: argparse.Namespace) -> Path:
    """Return the name that Combine would give the output file, and reserve that file."""
    parts = [f"higgsCombine{args.name}", args.method_name, f"mH{args.mass:g}"]
    parts += [text.replace("=", "", 1) for text in args.keyword_value]
    if args.toys > 0 or args.saveToys or args.seed != DEFAULT_SEED:
        parts.append(str(args.seed))
    if getattr(args, "expectedFromGrid", None) is not None:
        parts.append(f"quant{args.expectedFromGrid:.3f}")
    return reserve_output(".".join([*parts, "root"]))


def write_tree(
    path: Path,
    rows: Sequence[tuple[int, Row]],
    args: argparse.Namespace,
    parcels: Mapping[str, Sequence[bytes]] | None = None,
    objects: Sequence[Callable[[Any], None]] = (),
) -> None:
    """Write rows, each with the number of its toy, as a TTree with Combine's branches."""

    def constant(value: float, kind: type) -> np.ndarray:
        return np.full(len(rows), value, dtype=kind)

    branches = {
        "limit": np.array([row.limit for _, row in rows], np.float64),
        "limitErr": np.array([row.error for _, row in rows], np.float64),
        "mh": constant(getattr(args, "tree_mass", args.mass), np.float64),
        "syst": constant(1, np.int32),
        "iToy": np.array([toy for toy, _ in rows], np.int32),
        "iSeed": constant(args.seed, np.int32),
        "iChannel": constant(0, np.int32),
        "t_cpu": constant(0, np.float32),
        "t_real": constant(0, np.float32),
        "quantileExpected": np.array([row.quantile for _, row in rows], np.float32),
    }
    for name in rows[0][1].extra if rows else ():
        if name in branches:
            raise InputError(f"The tree has its own branch {name!r}. Rename that parameter.")
        column = [row.extra[name] for _, row in rows]
        kind = np.float64 if name in ("nll", "nll0") else np.float32
        branches[name] = np.array(column, np.int32 if isinstance(column[0], int) else kind)
    if not (parcels or objects):
        write_tree_file(path, "limit", branches)
        return
    with new_root_file(path) as file:
        write_columns(file, "limit", branches)
        for name, contents in (parcels or {}).items():
            write_parcels(file, name, contents)
        for write in objects:
            write(file)
