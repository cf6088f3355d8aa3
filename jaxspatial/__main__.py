"""The command line: `python -m jaxspatial COMMAND`."""

import argparse
import sys
from collections.abc import Sequence

from jaxspatial._errors import InputError
from jaxspatial.bench import command as bench


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input."""
    parser = argparse.ArgumentParser(prog="python -m jaxspatial")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "compare samplers by effective draws per second"
    bench.add_arguments(commands.add_parser("bench", help=about, description=about))
    options = parser.parse_args(argv)
    try:
        return bench.main(options)
    except (InputError, ModuleNotFoundError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
