"""Users' text without the characters that steer a terminal or break a figure's file."""

import re

_HIDDEN = re.compile(
    r"[\x00-\x1f\x7f-\x9f"  # Control characters, the escape among them.
    r"\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069"  # These reverse the text that follows.
    r"\u2028\u2029\ud800-\udfff\ufffe\uffff]"  # Line breaks, and what UTF-8 or XML cannot hold.
)


def visible(text: str, keep: str = "") -> str:
    r"""The text with each control character, but those in ``keep``, written as Python would.

    >>> print(visible("top\x1b[2J"))
    top\x1b[2J
    """
    return _HIDDEN.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)
