"""The argument parser of both programs, which suggests what a mistyped word may have meant."""

import argparse
import re
import sys
from collections.abc import Iterable
from typing import Any, NoReturn

from stc_hep.common import suggestion, visible


class Parser(argparse.ArgumentParser):
    """An ``ArgumentParser`` that suggests the nearest flag, command or choice for a wrong one.

    Wrong commands and choices always get a suggestion, and so do unknown flags in `parse_args`.
    After ``parse_known_args``, call `suggest_flag` for the words that are left over. As in
    argparse, ``allow_abbrev`` decides whether flags may be abbreviated, and every message goes
    through ``error``.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # Otherwise values such as -1e3 and -2,0,2 are taken for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")
        self.color = False  # Colour codes would be spelt out, like all control characters.

    def error(self, message: str) -> NoReturn:
        """Print the usage and the message, and exit with the code 2."""
        super().error(visible(message))

    def suggest_flag(self, word: str) -> str:
        """Return ``Did you mean --toys?`` for ``--tosy=5``, or ``""`` if no flag is close."""
        flags = {flag.lstrip("-"): flag for flag in self._option_string_actions}
        return suggestion(word.partition("=")[0].lstrip("-"), flags, flags.__getitem__)

    def parse_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        """Parse the arguments, but first look for unknown flags, which cause most other errors."""
        words = list(sys.argv[1:] if args is None else args)
        if not {"-h", "--help"} & set(words):
            self.check_flags(words)
        return super().parse_args(words, namespace)

    def check_flags(self, words: list[str]) -> None:
        """Report an error for the first flag that neither this parser nor the command knows."""
        commands = next((a.choices for a in self._actions if a.nargs == argparse.PARSER), None)
        for place, word in enumerate(words):
            if word == "--":
                return
            if isinstance(commands, dict) and not word.startswith("-"):
                if word in commands:
                    commands[word].check_flags(words[place + 1 :])
                return
            flag = word.partition("=")[0]
            if re.fullmatch(r"--?[A-Za-z]\S*", flag) and not self._knows(flag):
                hint = "Flags follow the command." if commands else f"See '{self.prog} --help'."
                self.error(f"unrecognized arguments: {flag}. {self.suggest_flag(flag) or hint}")

    def _knows(self, flag: str) -> bool:
        known = self._option_string_actions
        if flag in known or (self.allow_abbrev and any(k.startswith(flag) for k in known)):
            return True
        return flag[:2] in known and f"-{flag}" not in known  # As in -oFILE, but not -output.

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            choices = [str(choice) for choice in action.choices]
            hint = suggestion(str(value), choices)
            message = f"invalid choice: {value!r}. {hint} Choose from {', '.join(choices)}"
            raise argparse.ArgumentError(action, message.replace(".  ", ". "))
