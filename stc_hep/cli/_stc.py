"""The entry point of the program ``stc``."""

import sys
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``stc``, and return its exit code."""
    words = sys.argv[1:] if argv is None else argv
    if list(words[:1]) == ["stand-in"]:  # The files of 'stc shims' call this, so it must stay.
        import stc_hep.cli.combine as combine

        if list(words[1:2]) == ["combine"]:  # It need not wait for the other programs' imports.
            return combine.main(words[2:])
        return combine.run_stand_in(words[1:])

    from stc_hep.cli.console import run_reporting

    def run() -> None:
        # Importing here lets a Ctrl-C during start-up end as quietly as a later one.
        from stc_hep.cli.commands import build_parser, check_outputs

        args = build_parser("".join(words[:1])).parse_args(argv)
        if "table" in args:  # These are the commands made by `add_command`, which give a result.
            check_outputs(args)
        args.run(args)

    return run_reporting("stc", run)
