"""How often a status or a derivative is wrong, on hard problems with planted answers.

python bench/statuses.py [--programs 3400] [--fits 400]

The problems and their float64 judges are those of `tests/hard_programs.py` and `hard_fits.py`.
"""

import argparse
import collections
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from helpers.harness import print_machine, print_table

from jaxprox.runtime.profile import enable_x64

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))

import hard_fits  # noqa: E402
import hard_programs  # noqa: E402

OUTCOMES = ("false", "unsolved", "wrong derivative")


def rows(programs: int, fits: int) -> Iterator[list[Any]]:
    for family in ("QP", *hard_fits.FAMILIES):
        counts = []
        for wide in (False, True):
            with enable_x64(wide):
                if family == "QP":
                    counts.append(collections.Counter(hard_programs.verdicts(programs, wide)))
                else:
                    counts.append(collections.Counter(hard_fits.verdicts(family, fits, wide)))
        cells = (" / ".join(str(one[name]) for one in counts) for name in OUTCOMES)
        yield [family, counts[0].total(), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=3400)
    parser.add_argument("--fits", type=int, default=400, help="of each family")
    args = parser.parse_args()
    print_machine()
    print("Each cell is float32 / float64.")
    header = ["Family", "Problems", "False status", "Unsolved", "Derivative off by 2%"]
    print_table(header, rows(args.programs, args.fits))


if __name__ == "__main__":
    main()
