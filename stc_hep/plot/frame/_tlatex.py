"""The translation of ROOT's TLatex, such as ``m_{#tau#tau} (GeV)``, into matplotlib's math.

Only commands from the tables here reach matplotlib, and every other character is escaped, so a
title can hold nothing but text. Colours, fonts and sizes are dropped.
"""

import re

_GREEK = """alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu
    nu xi pi rho sigma varsigma tau upsilon phi varphi chi psi omega Gamma Delta Theta Lambda Xi Pi
    Sigma Upsilon Phi Psi Omega"""
_SAME = """times pm mp cdot leq geq neq approx sim propto equiv infty partial nabla ell hbar circ
    rightarrow leftarrow leftrightarrow Rightarrow uparrow downarrow to perp parallel sum int prod
    oplus otimes dagger prime bullet in"""
_SYMBOLS = {name: rf"{{\{name}}}" for name in (*_GREEK.split(), *_SAME.split())} | {
    "minus": "{-}",
    "plus": "{+}",
    "upoint": r"{\cdot}",
    "LT": r"\langle ",
    "GT": r"\rangle ",
    "lbar": "|",
    "cbar": "|",
    **dict.fromkeys(("left", "right", "void"), ""),
}
_WRAPPERS = {
    **{name: rf"\{name}{{%s}}" for name in ("bar", "hat", "tilde", "vec", "dot", "sqrt")},
    "overline": r"\overline{%s}",
    "it": r"\mathit{%s}",
    "frac": r"\frac{%s}{%s}",
}
_PLAIN = ("bf", "rm", "mathrm", "text", "color", "font", "scale", "kern", "lower", "splitline")
"""The commands whose arguments are kept as they are."""

_TOKEN = re.compile(
    rf"#(?:{'|'.join([*_WRAPPERS, *_PLAIN])})(?:\[[^][]*\])?(?=\{{)|#(?:in|to|int|sum)(?![a-z])|"
    rf"#(?:{'|'.join(sorted(_SYMBOLS.keys() - {'in', 'to', 'int', 'sum'}, key=len, reverse=True))})"
    r"|[_^](?=\{)|.",
    re.DOTALL,
)
_LONGEST, _DEEPEST = 400, 5

_Piece = tuple[str, bool]
"""A piece of a title, and whether it is math."""


def from_tlatex(text: str) -> str | None:
    """Return a title in matplotlib's notation, or None if it is not TLatex or is malformed."""
    tokens = _TOKEN.findall(text)
    if len(text) > _LONGEST or (not re.search(r"[_^]\{", text) and len(tokens) == len(text)):
        return None
    try:
        pieces = _pieces(tokens[::-1], 0)
    except (ValueError, IndexError):
        return None
    parts, was_math = [], False
    for piece, is_math in (*(pair for pair in pieces if pair[0]), ("", False)):
        parts.append((r"$\mathregular{" if is_math else "}$") * (is_math != was_math))
        parts.append(piece if is_math else {"$": r"\$", "\\": "\N{SET MINUS}"}.get(piece, piece))
        was_math = is_math
    return "".join(parts)


def _pieces(tokens: list[str], depth: int) -> list[_Piece]:
    """Take tokens from the end of the list, up to the brace that closes the current group."""
    if depth > _DEEPEST:
        raise ValueError
    pieces: list[_Piece] = []
    while tokens or depth:
        token = tokens.pop()
        name = token[1:].partition("[")[0]
        if token == "}":
            if not depth:
                raise ValueError
            break
        if token == "{":
            pieces += _pieces(tokens, depth + 1)
        elif token in "_^" and tokens[-1:] == ["{"]:
            follows_script = bool(pieces) and pieces[-1][1] and pieces[-1][0].startswith(token)
            pieces.append(("{}" * follows_script + f"{token}{{{_math(tokens, depth)}}}", True))
        elif name in _WRAPPERS:
            form = _WRAPPERS[name]
            pieces.append(
                (form % tuple(_math(tokens, depth) for _ in range(form.count("%"))), True)
            )
        elif name in _PLAIN:
            pieces += _group(tokens, depth)
            pieces += [(" ", False), *_group(tokens, depth)] if name == "splitline" else []
        else:
            pieces.append((_SYMBOLS[name], True) if name else (token, False))
    return pieces


def _group(tokens: list[str], depth: int) -> list[_Piece]:
    if tokens.pop() != "{":
        raise ValueError
    return _pieces(tokens, depth + 1)


def _math(tokens: list[str], depth: int) -> str:
    """Return the next group in braces as math."""
    pieces = _group(tokens, depth)
    return "".join(piece if is_math else _escaped(piece) for piece, is_math in pieces) or r"\ "


def _escaped(character: str) -> str:
    """Return a character as math, without the space that matplotlib puts around operators."""
    if character.isalnum():
        return character
    special = {"\\": r"\backslash ", "~": r"{\sim}", "^": r"{\wedge}", "'": r"{\prime}"}
    return special.get(character, f"\\{character}" if character in " $%#_" else f"{{{character}}}")
