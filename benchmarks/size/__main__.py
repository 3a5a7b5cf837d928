"""Count a checkout's source, and the files that each path of an event runs."""

import argparse
import sys

from ..checkout import Checkout
from . import lines, paths

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.size", description=__doc__)
    parser.add_argument(
        "python", nargs="?", default=sys.executable, help="another checkout's interpreter"
    )
    parser.add_argument("--list", action="store_true", help="name the files of each path")
    arguments = parser.parse_args()
    checkout = Checkout.of(arguments.python)
    lines.report(checkout)
    paths.report(checkout, arguments.list)
