import ast
import doctest
import importlib
import re
import subprocess
import sys

import pytest
from matplotlib import pyplot

import stc_hep as stc
from tests.reference import ROOT

ROOMS = re.findall(r"^    ( *)(\w+)/ ", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
SOURCES = sorted((ROOT / "stc_hep").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def layers():
    """The folders in the order of the manual's tree."""
    names, parents = [], []
    for indent, name in ROOMS:
        parents[len(indent) // 2 :] = [name]
        names.append(".".join(["stc_hep", *parents]))
    return names


def room_of(path):
    return ".".join(path.parent.relative_to(ROOT).parts)


def imports_from_other_rooms(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level < 2, f"{path} imports from a folder above it"
            if not node.level and node.module.startswith("stc_hep"):
                yield node.module, [alias.name for alias in node.names]
        elif isinstance(node, ast.Import):
            yield from ((a.name, []) for a in node.names if a.name.startswith("stc_hep"))


def test_the_manual_shows_every_folder():
    assert set(layers()) == set(map(room_of, SOURCES)) - {"stc_hep"}


@pytest.mark.parametrize("room", layers())
def test_imports_point_down_the_tree_and_through_each_folders_init(room):
    below = [*layers()[layers().index(room) + 1 :], "stc_hep._version"]
    for path in (path for path in SOURCES if room_of(path) == room):
        for module, names in imports_from_other_rooms(path):
            assert module in below, f"{path} imports {module}"
            assert not any(re.match("_[a-z]", name) for name in names), f"{path} imports {names}"


@pytest.mark.parametrize("room", layers())
def test_a_folder_is_small_and_describes_its_files(room):
    files = {path.name for path in SOURCES if room_of(path) == room} - {"__init__.py"}
    named = set(re.findall(r"`(_\w+\.py)`", importlib.import_module(room).__doc__))
    assert len(files) <= 12
    assert named == files


def test_the_public_names_are_those_of_the_manual():
    text = (ROOT / "docs/api.md").read_text()
    listed = dict(re.findall(r"^\| `([\w.]+)` \| (.*) \|$", text, re.MULTILINE))
    public = {name: getattr(stc, name) for name in stc.__all__ if name != "__version__"}
    for name in ("formulas", "plot", "shapes"):
        module = public.pop(name)
        public |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    assert listed.keys() == public.keys()
    for name, item in public.items():
        summary = " ".join(item.__doc__.split("\n\n")[0].split())
        assert listed[name] == summary.replace("``", "`").replace("|", r"\|")


def test_every_public_function_and_class_has_an_example():
    for module in (stc, stc.formulas, stc.plot, stc.shapes):
        for name in module.__all__:
            item = getattr(module, name)
            assert not callable(item) or ">>>" in item.__doc__, name


@pytest.mark.parametrize("name", [module_name(p) for p in SOURCES if " >>> " in p.read_text()])
def test_the_examples_in_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.testmod(importlib.import_module(name), optionflags=flags)
    pyplot.close("all")
    assert outcome.attempted
    assert not outcome.failed


def run_script(path, folder):
    done = subprocess.run([sys.executable, path], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples(path, tmp_path):
    assert run_script(path, tmp_path).strip()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_the_manuals_code(page, tmp_path):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    run_script(tmp_path / "page.py", tmp_path)
