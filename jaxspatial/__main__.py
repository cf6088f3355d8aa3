"""The command line: `python -m jaxspatial COMMAND`."""

import argparse
import sys
from collections.abc import Sequence

from jaxspatial._errors import InputError
from jaxspatial.bench import command as bench
from jaxspatial.sweep import command as sweep

_COMMANDS = {
    "bench": ("compare samplers by effective draws per second", bench.add_arguments, bench.main),
    "sweep": ("run or resume a Monte Carlo study", sweep.add_sweep_arguments, sweep.sweep),
    "calibrate": (
        "check the default samplers by simulation-based calibration",
        sweep.add_calibrate_arguments,
        sweep.check_calibration,
    ),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input or a failed write."""
    parser = argparse.ArgumentParser(prog="python -m jaxspatial")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (about, declare, _) in _COMMANDS.items():
        declare(commands.add_parser(name, help=about, description=about))
    options = parser.parse_args(argv)
    try:
        return _COMMANDS[options.command][2](options)
    except (InputError, ModuleNotFoundError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. A sweep with a folder resumes from the same command.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
