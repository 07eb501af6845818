"""HistFactory's XML files as elements that know their line, and the files that they name.

No entity is ever expanded or fetched, and the DTD that a file names is not opened.
"""

import math
import os
import re
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import NoReturn
from xml.parsers import expat

import numpy as np

from stc_hep.common import InputError, PathType, nearest, plain_typography, read_text, warn
from stc_hep.io.root import RootFile
from stc_hep.model.templates import Template

_MOST_BYTES = 50_000_000

_ENTITY = re.compile(
    r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)"
    r"|(<!ENTITY|&(?!(?:lt|gt|amp|quot|apos);)[^\s#&;<>]{1,200};)",
    re.DOTALL,
)
"""Its group matches where an entity is declared or used, outside comments and literal text."""


@dataclass
class Element:
    """An XML element, with its file and line for use in messages."""

    tag: str
    attributes: dict[str, str]
    where: str
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    def refuse(self, problem: str) -> NoReturn:
        """Raise an `InputError` that names the place of this element and the problem."""
        raise InputError(f"{self.where}, <{self.tag}>: {problem}")

    def allow(self, attributes: str, children: Collection[str] = ()) -> None:
        """Raise an error for any other attribute or child, which would be ignored otherwise."""
        known = attributes.split()
        for key in self.attributes:
            if key not in known:
                self.refuse(f"there is no attribute {key!r} here. {nearest(key, known, 3)}")
        for child in self.children:
            if child.tag not in children:
                child.refuse(f"this cannot stand in <{self.tag}>. {nearest(child.tag, children)}")

    def all(self, tag: str) -> list["Element"]:
        """Return the children that have this tag."""
        return [child for child in self.children if child.tag == tag]

    @property
    def text(self) -> str:
        """The text inside the element, without the space around it."""
        return "".join(self.pieces).strip()

    def get(self, key: str, default: str = "") -> str:
        """Return an attribute, or ``default`` if it is absent."""
        return self.attributes.get(key, default).strip()

    def __getitem__(self, key: str) -> str:
        if not self.get(key):
            self.refuse(f'it needs {key}="...".')
        return self.get(key)

    def number(self, key: str, default: float | None = None) -> float:
        """Return an attribute that must be a finite number, and is needed without a default."""
        if default is not None and key not in self.attributes:
            return default
        return self.as_number(self[key], key)

    def as_number(self, text: str, what: str) -> float:
        """Return a text of this element as a finite number."""
        try:
            value = math.nan if "_" in text else float(plain_typography(text))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            self.refuse(f"{what} must be a finite number such as 1.05, not {text!r:.40}.")
        return value

    def choice(self, key: str, default: str, *choices: str) -> str:
        """Return which of the choices an attribute is, whatever its case."""
        given = self.get(key, default).lower()
        found = [choice for choice in choices if choice.lower() == given]
        if not found:
            self.refuse(f"{key} must be {' or '.join(choices)}, not {self.get(key)!r:.40}.")
        return found[0]

    def flag(self, key: str, default: bool = False) -> bool:
        """Return an attribute that must be True or False."""
        return self.choice(key, str(default), "True", "False") == "True"


def parse(text: str, path: PathType) -> Element:
    """Return the top element of the text of an XML file."""
    # Beside a DTD, the parser would drop an unknown entity from an attribute without a word.
    if found := next((match for match in _ENTITY.finditer(text) if match[1]), None):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"{path}, line {line}: XML entities ({found[1]:.40}) are never expanded. Write out "
            "their text in place."
        )
    skipped = text[: len(text) - len(text.lstrip())].count("\n")
    parser, opened = expat.ParserCreate(), [Element("", {}, "")]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, attributes, f"{path}, line {parser.CurrentLineNumber + skipped}")
        opened[-1].children.append(element)
        opened.append(element)
        if len(opened) > 20:
            element.refuse("elements nest too deeply. Close those above it.")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: opened.pop()
    parser.CharacterDataHandler = lambda piece: opened[-1].pieces.append(piece)
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(
            f"{path}, line {error.lineno + skipped}: not valid XML at column {error.offset + 1} "
            f"({expat.ErrorString(error.code)}). Look for a tag or a quote that is not closed."
        ) from None
    return opened[0].children[0]


class Files:
    """The channel files and histograms that a top-level file names.

    Their paths are relative to the folder in which ``hist2workspace`` was to run, which the XML
    does not say. So they are sought beside the top-level file, in the three folders above it, and
    in the current one. ROOT files stay open until ``stack`` is closed.
    """

    def __init__(self, top: PathType, stack: ExitStack) -> None:
        folder = Path(top).parent
        above = [Path(os.path.normpath(folder.joinpath(*[".."] * n))) for n in (1, 2, 3)]
        self._folders, self._stack = [folder, *above, Path()], stack
        self._opened: dict[str, RootFile] = {}
        self._has_moved = False

    def find(self, name: str, element: Element) -> Path:
        """Return the file that an element names. The folder of the first is preferred after it."""
        if "://" in name:
            element.refuse(f"{name!r:.80} is not a local file. Copy it here, and name the copy.")
        path = Path(name)
        if path.is_absolute() and os.path.isfile(path):
            return path
        # An absolute path that does not exist is from the place where the files were written.
        parts = PureWindowsPath(name).parts
        is_absolute = bool(PureWindowsPath(name).anchor)
        for skip in range(1, len(parts)) if is_absolute else [0]:
            for folder in self._folders:
                if os.path.isfile(found := folder.joinpath(*parts[skip:])):
                    if is_absolute and not self._has_moved:
                        warn(f"{element.where}: {name} does not exist, so {found} is read for it.")
                    if not (self._opened or is_absolute):
                        self._folders.sort(key=lambda other: other != folder)
                    self._has_moved |= is_absolute
                    return found
        raise InputError(
            f"{element.where}: the file {name!r:.200} is not beside the top-level file, in the "
            "folders above that, or in the current folder. Run from where its path starts."
        )

    def channel(self, element: Element) -> Element:
        """Return the top element of the file that an ``<Input>`` names."""
        element.allow("")
        if not element.text:
            element.refuse("it needs the path of a channel's XML file.")
        path = self.find(element.text, element)
        return parse(read_text(path, limit=_MOST_BYTES), path)

    def histogram(self, element: Element, file: str, folder: str, name: str) -> Template:
        """Return a histogram without its flow bins. One of two or three axes is unrolled.

        As in ROOT, a histogram without Sumw2 has its contents as variances.
        """
        if not file:
            element.refuse('neither it nor its <Channel> has an InputFile="...".')
        try:
            if file not in self._opened:
                self._opened[file] = self._stack.enter_context(RootFile(self.find(file, element)))
            opened, path = self._opened[file], f"{folder}/{name}".strip("/")
            if opened.kind(path).startswith(("TH2", "TH3")):
                grid = opened.grid(path)
                inside = (slice(1, -1),) * grid.values.ndim
                squares = np.abs(grid.values) if grid.variances is None else grid.variances
                # HistFactory numbers the bins with the x axis running fastest.
                found = Template(grid.values[inside].ravel("F"), squares[inside].ravel("F"))
            else:
                th1 = opened.th1(path)
                squares = np.abs(th1.values) if th1.sumw2 is None else th1.sumw2
                found = Template(th1.values[1:-1], squares[1:-1], th1.edges, th1.label)
        except InputError as error:
            if str(error).startswith(element.where):
                raise
            element.refuse(str(error))
        if not np.isfinite(found.values).all():
            bad = np.isfinite(found.values).argmin()
            element.refuse(f"bin {bad} of {path!r} is {found.values[bad]}. Fill it again.")
        return found
