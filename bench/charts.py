"""Draws the charts of `docs/benchmarks.md` from its tables.

python bench/charts.py

Each chart shows the ratios, which end in "×", of the table that follows it.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def draw(title: str, file: Path, table: str) -> None:
    header, _, *rows = (
        [c.strip(" `") for c in line.split("|")[1:-1]] for line in table.split("\n")
    )
    figure, ax = plt.subplots(figsize=(7, 1.1 + 0.27 * len(rows)), layout="constrained")
    markers = iter("osD^v<>")
    for name, cells in zip(header, zip(*rows, strict=True), strict=True):
        found = [re.search(r"([\d.]+)×", cell) for cell in cells]
        if any(found):
            ratios = [float(match[1]) if match else np.nan for match in found]
            ax.plot(ratios, range(len(rows)), next(markers), label=name, alpha=0.8)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel=title, ylim=(len(rows) - 0.5, -0.5))
    ax.set_yticks(range(len(rows)), [row[0] for row in rows])
    low, high = ax.get_xlim()
    ticks = ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(6)
    ax.xaxis.set(major_locator=ticks, minor_locator=ticker.NullLocator())
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize="small", frameon=False)
    file.parent.mkdir(exist_ok=True)
    figure.savefig(file, dpi=80)


if __name__ == "__main__":
    for title, file, table in re.findall(r"!\[(.*)\]\((.*)\)\n\n((?:\|.*\n)+)", PAGE.read_text()):
        draw(title, PAGE.parent / file, table.strip())
