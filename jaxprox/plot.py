"""Plots of results. Each draws on the matplotlib `Axes` given, or a new one, and returns it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxprox.core.status import Status
from jaxprox.engine.minima import Minima
from jaxprox.engine.solution import Solution, census_of
from jaxprox.paths.path import Path
from jaxprox.subsets.proofs.certify import Certificate
from jaxprox.validation.result import CrossValidation

__all__ = [
    "bounds",
    "coefficients",
    "convergence",
    "frequencies",
    "minima",
    "performance_profile",
    "spread",
    "success",
    "success_grid",
    "validation_curve",
]

_NAMED = 10  # the most coefficients in a legend


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _style(index: int) -> str:
    """Colours repeat after ten lines."""
    return ("-", "--", ":")[index // 10 % 3]


def _grid(path: Path, ax: Axes) -> tuple[np.ndarray, np.ndarray]:
    """The sorted grid and its order. The sparsest model is on the left."""
    grid = np.asarray(path.lams if path.sizes is None else path.sizes)
    ax.set_xlabel("λ" if path.sizes is None else "size")
    if path.sizes is None:
        ax.set_xscale("log" if np.all(grid > 0) else "linear")
        ax.xaxis.set_inverted(True)
    return np.sort(grid), np.argsort(grid)


def coefficients(path: Path, ax: Axes | None = None, *, names: Sequence[Any] | None = None) -> Axes:
    """Each coefficient along a path. With `names`, the first ten to enter get a legend."""
    ax = _axes(ax)
    grid, order = _grid(path, ax)
    x = np.hstack([np.reshape(leaf, (len(grid), -1)) for leaf in jax.tree.leaves(path.x)])[order]
    x = np.abs(x) if np.iscomplexobj(x) else x
    if names is not None and len(names) != x.shape[1]:
        raise ValueError(f"names has {len(names)} entries, but x has {x.shape[1]} coordinates.")
    used = np.count_nonzero(x, axis=0)
    for rank, j in enumerate(np.argsort(-used, kind="stable")[: np.count_nonzero(used)]):
        label = None if names is None else str(list(names)[j])
        look: dict[str, Any] = (
            {"label": label} if rank < _NAMED else {"color": "0.7", "lw": 0.7, "zorder": 1}
        )
        ax.plot(grid, x[:, j], **look)
    if names is not None and used.any():
        ax.legend(fontsize="small", loc="lower left")
    ax.set_ylabel("coefficient")
    return ax


def validation_curve(cv: CrossValidation, ax: Axes | None = None) -> Axes:
    """The held-out error with its standard error, and the two choices of λ."""
    ax = _axes(ax)
    grid, order = _grid(cv.path, ax)
    mean, margin = np.asarray(cv.errors)[order], np.asarray(cv.standard_errors)[order]
    ax.plot(grid, mean, marker=".")
    ax.fill_between(grid, mean - margin, mean + margin, alpha=0.2)
    for index, label, style in (
        (cv.index, "lowest", "--"),
        (cv.index_1se, "one standard error", ":"),
    ):
        ax.axvline(grid[np.argsort(order)[index]], color="0.3", linestyle=style, label=label)
    ax.set_ylabel("held-out error")
    ax.legend()
    return ax


def frequencies(
    shares: Any, ax: Axes | None = None, *, names: Sequence[Any] | None = None, most: int = 20
) -> Axes:
    """The `most` highest of `selection_frequencies`, as bars."""
    shares, ax = np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(shares)]), _axes(ax)
    labels = list(range(len(shares)) if names is None else names)
    if len(labels) != len(shares):
        raise ValueError(f"names has {len(labels)} entries, but x has {len(shares)} coordinates.")
    order = np.argsort(-shares, kind="stable")[:most][::-1]
    ax.barh(range(len(order)), shares[order], tick_label=[str(labels[j]) for j in order])
    ax.set(xlabel="share of subsamples that chose it", xlim=(0, 1))
    return ax


def bounds(proof: Certificate, ax: Axes | None = None) -> Axes:
    """The best value and the lower bound of `certify`, as they close."""
    ax, (nodes, _, value, bound) = _axes(ax), proof.history[min(1, len(proof.history) - 1) :].T
    ax.step(nodes, value, where="post", marker=".", label="best solution")
    ax.step(nodes, bound, where="post", label="lower bound")
    ax.set(xlabel="nodes", ylabel="objective")
    ax.legend()
    return ax


def convergence(
    solutions: Solution | Mapping[str, Solution],
    ax: Axes | None = None,
    *,
    measure: Literal["residual", "value"] = "residual",
) -> Axes:
    """The residual, or the excess over the lowest value, of solves made with `trace=True`."""
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if any(one.trace is None or one.value.ndim for one in named.values()):
        raise ValueError("convergence needs single solutions from minimize(..., trace=True).")
    if measure not in ("residual", "value"):
        raise ValueError(f"measure must be 'residual' or 'value', but is {measure!r}.")
    ax = _axes(ax)
    lines = {
        name: np.asarray(getattr(one.trace, measure))[: one.steps + 1]
        for name, one in named.items()
    }
    floor = min(np.nanmin(line) for line in lines.values()) if measure == "value" else 0
    for index, (name, line) in enumerate(lines.items()):
        ax.plot(np.where(line > floor, line - floor, np.nan), _style(index), label=name, lw=1)
    ax.set(
        xlabel="iteration", ylabel="F − lowest F" if measure == "value" else measure, yscale="log"
    )
    if isinstance(solutions, Mapping):
        ax.legend(fontsize="small")
    return ax


def spread(solutions: Solution, ax: Axes | None = None, *, bins: int = 40) -> Axes:
    """A histogram of the values that a multistart reached, with the best marked."""
    values = np.ravel(solutions.value)
    values = values[np.isfinite(values) & (np.ravel(solutions.status) < Status.non_finite)]
    if not values.size:
        raise ValueError("Every start failed, so there is nothing to plot.")
    ax = _axes(ax)
    alike = np.ptp(values) <= 1e-5 * np.abs(values).max()
    ax.hist(
        values.astype(float),
        bins,
        range=(values.min() - 0.5, values.max() + 0.5) if alike else None,
    )
    ax.axvline(values.min(), color="0.3", linestyle="--", label=f"best start, {values.min():.4g}")
    ax.set(xlabel="objective", ylabel="starts")
    ax.legend()
    return ax


def minima(found: Minima | Solution, ax: Axes | None = None, *, most: int = 50) -> Axes:
    """The value of each of the best `most` minima, and the share of the starts that reached it."""
    found = found.distinct() if isinstance(found, Solution) else found
    if not len(found):
        raise ValueError("No start converged, so there is nothing to plot.")
    ax, value, share = _axes(ax), found.value[:most], found.share[:most]
    ax.vlines(value, 0.5 * share.min(), share, color="0.7", lw=1)
    ax.plot(value, share, "o", markersize=4)
    title = f"{len(found)} minima; a new one next with chance {found.unseen:.2g}"
    ax.set(xlabel="objective", ylabel="share of starts", yscale="log", title=title)
    return ax


def _share_at_target(solutions: Solution, target: Any) -> float:
    """The share of the starts that ran which came down to `target`."""
    if census_of(solutions) is not None:
        found = solutions.distinct()
        return float(found.share[found.value <= target].sum())
    value, status = np.asarray(solutions.value), np.asarray(solutions.status)
    return np.sum((value <= target) & (status < Status.non_finite)) / _ran(solutions)


def _ran(solutions: Solution) -> int:
    if census_of(solutions) is not None:
        return solutions.distinct().starts
    return max(1, int(np.sum(np.asarray(solutions.status) != Status.not_run)))


def success(
    runs: Mapping[str, tuple[Solution, float]], target: float, ax: Axes | None = None
) -> Axes:
    """The chance that each solver has reached `target`, against time.

    `runs` gives each a `multistart` result and its seconds. If a share `p` of the starts reach the
    target, and one takes `s` seconds, the chance by time `t` is `1 − (1 − p)^(t/s)`.
    """
    if not runs or not all(seconds > 0 for _, seconds in runs.values()):
        raise ValueError("runs needs, for each solver, a multistart's result and its seconds.")
    ax = _axes(ax)
    each = {name: seconds / _ran(sols) for name, (sols, seconds) in runs.items()}
    times = np.geomspace(min(each.values()), 3 * max(seconds for _, seconds in runs.values()), 200)
    for index, (name, (solutions, _)) in enumerate(runs.items()):
        chance = 1 - (1 - _share_at_target(solutions, target)) ** np.floor(
            times / each[name] + 1e-9
        )
        ax.plot(times, chance, _style(index), label=name)
    ax.set(
        xlabel="seconds", ylabel=f"chance of reaching {target:.4g}", xscale="log", ylim=(0, 1.02)
    )
    ax.legend(fontsize="small")
    return ax


def success_grid(
    shares: Any, rows: tuple[str, Any], columns: tuple[str, Any], ax: Axes | None = None
) -> Axes:
    """The share of successes over two parameters, each given as its name and values.

    `shares` has an axis for each. Any further axes, such as one of starts, are averaged.
    """
    shares, shape = np.asarray(shares, float), (len(rows[1]), len(columns[1]))
    if shares.shape[:2] != shape:
        raise ValueError(f"shares has shape {shares.shape}, but the parameters make {shape}.")
    ax = _axes(ax)
    image = ax.imshow(
        shares.reshape(*shape, -1).mean(2), vmin=0, vmax=1, origin="lower", aspect="auto"
    )
    for axis, (name, values) in ((ax.yaxis, rows), (ax.xaxis, columns)):
        labels = [value if isinstance(value, str) else f"{value:.3g}" for value in values]
        axis.set_ticks(range(len(labels)), labels)
        axis.set_label_text(name)
    ax.figure.colorbar(image, ax=ax, label="share of successes")
    return ax


def performance_profile(costs: Mapping[str, Any], ax: Axes | None = None) -> Axes:
    """The share of problems that each method solves within a factor of the best (Dolan–Moré).

    `costs` gives each method a positive cost on each problem, with infinity or NaN for a failure.
    """
    if len({np.shape(row) for row in costs.values()}) != 1:
        raise ValueError("costs needs at least one method, and the same problems for each.")
    table = np.nan_to_num(np.array(list(costs.values()), float), nan=np.inf, posinf=np.inf)
    if table.ndim != 2 or np.any(table <= 0):
        raise ValueError("Each method needs a list of positive costs.")
    best = table.min(axis=0)
    ratios = table / np.where(best < np.inf, best, 1)
    factors = np.unique(np.append(ratios[ratios < np.inf], 1))
    factors, ax = np.append(factors, 1.2 * factors[-1]), _axes(ax)
    for index, (name, row) in enumerate(zip(costs, ratios, strict=True)):
        ax.step(
            factors,
            np.mean(row[:, None] <= factors, axis=0),
            _style(index),
            where="post",
            label=name,
        )
    ax.set(xlabel="factor over the best", ylabel="share of problems", ylim=(0, 1.02))
    ax.set_xscale("log" if factors[-1] > 10 else "linear")  # within a decade, log labels overlap
    ax.legend(fontsize="small")
    return ax
