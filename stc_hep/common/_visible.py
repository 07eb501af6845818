"""The escaping of characters in users' text that could control a terminal or corrupt a figure."""

import re

_HIDDEN = re.compile(
    r"[\x00-\x1f\x7f-\x9f"  # Control characters, the escape among them.
    r"\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069"  # These reverse the text that follows.
    r"\u2028\u2029\ud800-\udfff\ufffe\uffff]"  # Line breaks, and what UTF-8 or XML cannot hold.
)


def visible(text: str, keep: str = "") -> str:
    r"""Replace each control character, except those in ``keep``, with its Python escape sequence.

    Examples:
        >>> print(visible("top\x1b[2J"))
        top\x1b[2J
    """
    return _HIDDEN.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)
