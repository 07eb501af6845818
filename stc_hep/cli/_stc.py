"""The entry point of the program ``stc``."""

import sys
from collections.abc import Sequence

from stc_hep.cli.console import run_reporting


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``stc``, and return its exit code."""
    words = sys.argv[1:] if argv is None else argv
    if list(words[:1]) == ["stand-in"]:  # The files of 'stc shims' call this, so it must stay.
        from stc_hep.cli.combine import run_stand_in

        return run_stand_in(words[1:])

    def run() -> None:
        # Importing here lets a Ctrl-C during start-up end as quietly as a later one.
        from stc_hep.cli.commands import build_parser, check_outputs

        args = build_parser().parse_args(argv)
        if "blind" in args:  # These are the commands made by `add_command`, which give a result.
            check_outputs(args)
        args.run(args)

    return run_reporting("stc", run)
