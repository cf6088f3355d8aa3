"""`python -m jaxspatial sweep` and `python -m jaxspatial calibrate`."""

import argparse
from pathlib import Path
from typing import Any

from jaxspatial._files import writable_path
from jaxspatial.cases.registry import TRIALS
from jaxspatial.plots.canvas import check_image_path
from jaxspatial.sweep.calibration import calibrate
from jaxspatial.sweep.driver import run
from jaxspatial.sweep.spec import READY


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--batch", type=int, default=32, help="replications that run together (default: 32)")
    add("--workers", type=int, help="local processes (default: chosen from the size of the work)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add("--device", help="cpu, gpu, or one such as gpu:1 (default: all of JAX's default platform)")
    add("--plot", type=Path, metavar="PATH", help="write a plot here")


def _shared(options: argparse.Namespace) -> dict[str, Any]:
    if options.plot:
        check_image_path(options.plot)
    given = {
        name: getattr(options, name) for name in ("replications", "batch", "workers", "device")
    }
    return given | {"client": options.scheduler}


def add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `sweep`."""
    add = parser.add_argument
    add("spec", help=f"a TOML file, or one of {', '.join(READY)}")
    add("--folder", type=Path, help="for the results, to resume from (default: SPEC-results)")
    add("--replications", type=int, help="in place of the spec's")
    add("--encoding", help="the spec's code page, if it is not Unicode")
    add("--csv", type=Path, metavar="PATH", help="write the table here")
    add("--measure", default="mse", help="what to plot (default: mse)")
    _add_shared(parser)


def sweep(options: argparse.Namespace) -> int:
    """Run or resume a sweep, and print it. The status is 1 if a fit failed."""
    if options.csv:
        writable_path(options.csv)
    folder = options.folder or Path(f"{Path(options.spec).stem}-results")
    results = run(options.spec, folder, encoding=options.encoding, **_shared(options))
    print(results, f"The results are in {folder}.", sep="\n")
    if options.csv:
        results.to_csv(options.csv)
    if options.plot:
        results.plot(options.measure).savefig(options.plot, dpi=150)
    return int(results.table["failed"].any())


def add_calibrate_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `calibrate`."""
    add = parser.add_argument
    add("samplers", nargs="*", help=f"any of {', '.join(TRIALS)} (default: all)")
    add("--folder", type=Path, help="keep the ranks here, to resume from")
    add("--replications", type=int, default=300, help="default: 300")
    add("--seed", type=int, default=0, help="default: 0")
    _add_shared(parser)


def check_calibration(options: argparse.Namespace) -> int:
    """Calibrate and print. The status is 1 if a sampler fails, or if the broken one passes."""
    result = calibrate(options.samplers, options.folder, seed=options.seed, **_shared(options))
    print(result)
    if options.plot:
        result.plot().savefig(options.plot, dpi=90)
    passed = result.table["passed"]
    return int((passed == (passed.index == "broken")).any())
