"""`python -m jaxspatial bench`."""

import argparse
from pathlib import Path

from jaxspatial._files import writable_path
from jaxspatial._loading import load_object
from jaxspatial.bench.cases import CASES
from jaxspatial.bench.harness import run
from jaxspatial.plots.canvas import check_image_path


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
    add("--device", help="cpu, gpu, or one such as gpu:1 (default: all of JAX's default platform)")
    add("--json", type=Path, metavar="PATH", help="write the report here")
    add("--plot", type=Path, metavar="PATH", help="write the plot here")


def main(options: argparse.Namespace) -> int:
    """Run the benchmark and print it. The status is 1 if a cell failed to run."""
    if options.json:
        writable_path(options.json)
    if options.plot:
        check_image_path(options.plot)
    settings = (
        "methods",
        "sizes",
        "draws",
        "warmup",
        "chains",
        "seed",
        "repeats",
        "timeout",
        "device",
    )
    report = run(
        {spec: load_object(spec) if ":" in spec else spec for spec in options.models},
        **{name: getattr(options, name) for name in settings},
    )
    print(report)
    if options.json:
        report.to_json(options.json)
    if options.plot:
        report.plot().savefig(options.plot, dpi=150)
    return int(report.table["flags"].str.startswith("failed").any())
