"""Time stc-hep beside Combine, rabbit, NextStat and pyhf in one run, and write docs/benchmark.md.

    pip install ".[benchmark]"
    python validation/benchmark.py --tutorials FOLDER --vhbb FOLDER --four-top WORKSPACE.json

Run it on an idle Linux machine. Combine and rabbit are timed if their programs are on the PATH.
"""

import argparse
import os
import platform
import re
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import benchmark_cards
import benchmark_workspaces

INTRODUCTION = """\
# Benchmark

`python validation/benchmark.py` writes this page, and its `--help` says where the public models
come from. Each peer is timed beside us in the same run. CPU seconds are those of a whole command on
one core, start-up included: the median of five runs if they are short.
[The architecture](architecture.md#where-the-time-goes) says what limits them.

"""

SECTIONS = {
    "commands": ("The commands of a day, beside Combine", benchmark_cards.commands),
    "toys": ("Toys, beside Combine", benchmark_cards.toys),
    "impacts": ("Impacts and a large card, beside rabbit", benchmark_cards.impacts),
    "workspaces": ("HistFactory workspaces, beside NextStat", benchmark_workspaces.workspaces),
    "scaling": ("Scaling", benchmark_workspaces.scaling),
}


class Options:
    """The parsed flags. Unlike argparse's own class, it can be the key of a cache."""


def machine():
    info = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    packages = ", ".join(f"{name} {version(name)}" for name in ("stc-hep", "numpy", "scipy"))
    return f"{info}, {os.cpu_count()} cores; Python {platform.python_version()}; {packages}."


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--tutorials", type=Path, help="Combine's data/tutorials, with longexercise/part4/200 made")
    add("--vhbb", type=Path, help="its tutorial_unfolding_2023/full_model_datacards/regions")
    add("--four-top", type=Path, help="the ATLAS Collaboration's public four-top workspace")
    add("--peers", default="", help="the peers' versions, for the page")
    add("--patience", type=int, default=240, help="the CPU seconds after which Combine is stopped")
    add("--only", nargs="+", choices=SECTIONS, help="keep the page's other sections as they are")
    add("--output", type=Path, default=Path(__file__).resolve().parent.parent / "docs")
    args = parser.parse_args(namespace=Options())
    warnings.simplefilter("ignore")
    page = args.output / "benchmark.md"
    old = page.read_text() if args.only and page.exists() else ""
    bodies = dict(re.findall(r"^## (.*)\n\n((?:(?!## ).*\n)*)", old, re.MULTILINE))
    bodies["Machine"] = f"{machine()} {args.peers}".strip() + "\n"
    with tempfile.TemporaryDirectory() as scratch:
        args.scratch = Path(scratch)
        for title, section in map(SECTIONS.get, args.only or SECTIONS):
            bodies[title] = "\n".join(section(args)).rstrip() + "\n\n"
            print(f"## {title}\n\n{bodies[title]}", flush=True)
            titles = [*(title for title, _ in SECTIONS.values() if title in bodies), "Machine"]
            page.write_text(INTRODUCTION + "".join(f"## {t}\n\n{bodies[t]}" for t in titles))


if __name__ == "__main__":
    main()
