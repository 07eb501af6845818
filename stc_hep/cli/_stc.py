"""The entry point of the program ``stc``."""

from collections.abc import Sequence

from stc_hep.cli.console import run_reporting


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``stc``, and return its exit code."""

    def run() -> None:
        # Importing here lets a Ctrl-C during start-up end as quietly as a later one.
        from stc_hep.cli.commands import build_parser, check_outputs

        args = build_parser().parse_args(argv)
        if "blind" in args:  # These are the commands made by `add_command`, which give a result.
            check_outputs(args)
        args.run(args)

    return run_reporting("stc", run)
