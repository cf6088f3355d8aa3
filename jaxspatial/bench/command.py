"""`python -m jaxspatial bench`."""

import argparse
import importlib
import runpy
from pathlib import Path
from typing import Any

from jaxspatial._errors import InputError
from jaxspatial._files import existing_file, writable_path
from jaxspatial.bench.cases import CASES
from jaxspatial.bench.harness import run
from jaxspatial.plots.canvas import pyplot


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add(
        "models",
        nargs="*",
        default=["ivcar"],
        help=f"{', '.join(CASES)}; or file.py:name or module:name for a model of your own, or for "
        "a function from a size to a model (default: ivcar)",
    )
    add("--methods", nargs="+", help="default: all that each model has")
    add("--sizes", nargs="+", type=int, help="for the models that have a size")
    add("--draws", type=int, default=1000, help="kept from each chain (default: 1000)")
    add("--warmup", type=int, default=1000, help="iterations thrown away (default: 1000)")
    add("--chains", type=int, default=4, help="default: 4")
    add("--seed", type=int, default=0, help="default: 0")
    add("--repeats", type=int, default=1, help="calls for each cell; the fastest counts")
    add("--timeout", type=float, help="seconds allowed for each cell")
    add("--json", type=Path, metavar="PATH", help="write the report here")
    add("--plot", type=Path, metavar="PATH", help="write the plot here")


def _model(spec: str) -> Any:
    source, colon, name = spec.rpartition(":")
    if not colon:
        return spec
    if source.endswith(".py"):
        namespace = runpy.run_path(str(existing_file(source)))
    else:
        try:
            namespace = vars(importlib.import_module(source))
        except ModuleNotFoundError as error:
            raise InputError(f"Cannot import {source!r}: {error}.") from None
    if name not in namespace:
        raise InputError(f"{source} defines no {name!r}.")
    return namespace[name]


def main(options: argparse.Namespace) -> int:
    """Run the benchmark and print it. The status is 1 if a cell failed to run."""
    for path in filter(None, (options.json, options.plot)):
        writable_path(path)
    if options.plot:
        formats = pyplot().figure().canvas.get_supported_filetypes()
        if options.plot.suffix.lower()[1:] not in formats:
            raise InputError(f"--plot needs an image's extension, such as .png: {options.plot}")
    settings = ("methods", "sizes", "draws", "warmup", "chains", "seed", "repeats", "timeout")
    report = run(
        {spec: _model(spec) for spec in options.models},
        **{name: getattr(options, name) for name in settings},
    )
    print(report)
    if options.json:
        report.to_json(options.json)
    if options.plot:
        report.plot().savefig(options.plot, dpi=150)
    return int(report.table["flags"].str.startswith("failed").any())
