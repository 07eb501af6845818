"""``stc combine-cards``, ``stc shims`` and ``stc export``: the ways to and from other tools."""

import argparse
import shlex
from pathlib import Path
from typing import Any

from stc_hep.cli.combine import STAND_INS, write_stand_ins
from stc_hep.cli.combine.tools import add_card_flags, write_combination
from stc_hep.cli.commands.options import add_model_arguments, read_model
from stc_hep.common import InputError, reserve_output
from stc_hep.io.datacard import write_datacard
from stc_hep.io.stored import save_model


def register(subparsers: Any) -> None:
    """Add the commands ``combine-cards``, ``shims`` and ``export`` to the parser."""
    parser = subparsers.add_parser(
        "combine-cards",
        help="combine datacards, as combineCards.py",
        description="Combine datacards into one. Parameters of the same name are shared.",
    )
    add_card_flags(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    parser.set_defaults(run=write_combination)

    parser = subparsers.add_parser(
        "shims",
        help="write stand-ins for combine and the programs that come with it",
        description="Write stand-ins for Combine's programs. With their folder first on the PATH, "
        "Combine scripts run on stc-hep, also where its environment is not activated.",
    )
    parser.add_argument("folder", metavar="FOLDER", help="the folder, which is made if it is new")
    parser.set_defaults(run=_shims)

    parser = subparsers.add_parser(
        "export",
        help="write a model as a datacard, a HistFactory workspace or a saved model",
        description="Write a model as a Combine datacard with its histograms beside it (FILE ends "
        "in .txt), as a HistFactory workspace (.json), or whole in our own format (.stc).",
    )
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the file to write")
    add_model_arguments(parser)
    parser.set_defaults(run=_export)


def _shims(args: argparse.Namespace) -> None:
    folder = write_stand_ins(args.folder)
    print(f"Wrote {', '.join(STAND_INS)} to {folder}.\nTo use them in place of Combine's programs:")
    print(f"  export PATH={shlex.quote(str(folder))}:$PATH")


def _export(args: argparse.Namespace) -> None:
    target = reserve_output(args.output)
    suffix = Path(target.name.lower().removesuffix(".gz")).suffix
    if suffix == ".json":
        from stc_hep.io.histfactory import write_histfactory

        write_histfactory(read_model(args), target)
    elif suffix in (".txt", ".dat", ".dc", ".card"):
        write_datacard(read_model(args), target)
    elif suffix == ".stc":
        save_model(read_model(args), target)
    else:
        raise InputError(
            f"End {target} in .txt for a datacard, .json for a workspace or .stc for a saved model."
        )
    print(f"Wrote {target}.")
