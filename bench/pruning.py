"""Prunes distilgpt2 with no retraining, beside a SparseGPT sweep and magnitude pruning.

python bench/pruning.py [--only layer model] [--outputs 256] [--pattern "2 of 4"]

Each output of a linear layer is a sparse regression on the layer's inputs, and all share one
Gram matrix `H`. An *error* is `Σ (v − w)ᵀH(v − w)` over `Σ wᵀHw`, for dense weights `w`.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from helpers import gpt2
from helpers.harness import first_and_warm, geometric_mean, print_machine, print_table, timed

import jaxprox as jp

DAMPING = 0.01  # the share of its diagonal that is added to `H`, for every method
SWEEP = 128  # inputs, for which the sweep chooses its zeros at once
LAYER, PASSAGES = "h.0.mlp.c_fc.weight", 96


class Pattern(NamedTuple):
    """The share of each output's weights that is kept, within each `block` if there is one."""

    share: float
    block: int | None = None

    def penalty(self, inputs: int) -> jp.Penalty:
        h = jp.L0(max_nonzero=round(self.share * (self.block or inputs)))
        return h.blockwise(self.block) if self.block else h

    def mask(self, scores: np.ndarray) -> np.ndarray:
        """Of the highest scores. They have a row for each input."""
        blocks = scores.reshape(-1, self.block or len(scores), scores.shape[1])
        ranks = np.argsort(np.argsort(-blocks, axis=1), axis=1)
        return (ranks < round(self.share * blocks.shape[1])).reshape(scores.shape)


PATTERNS = {"50%": Pattern(0.5), "30%": Pattern(0.3), "2 of 4": Pattern(0.5, 4)}
Pruner = Callable[[np.ndarray, np.ndarray, Pattern], np.ndarray]


def gram(inputs: np.ndarray) -> np.ndarray:
    H = inputs.T @ inputs / len(inputs)
    return H + DAMPING * np.diag(np.diag(H))


def error(H: np.ndarray, W: np.ndarray, V: Any) -> float:
    change = np.asarray(V, float) - W
    return float(np.sum(change * (H @ change)) / np.sum(W * (H @ W)))


def by_magnitude(H: np.ndarray, W: np.ndarray, pattern: Pattern) -> np.ndarray:
    return W * pattern.mask(abs(W))


def by_sweep(H: np.ndarray, W: np.ndarray, pattern: Pattern) -> np.ndarray:
    """SparseGPT (Frantar and Alistarh 2023): the later inputs make up for each weight that goes."""
    U = scipy.linalg.cholesky(np.linalg.inv(H.astype(float))).astype(W.dtype)
    V, width = W.copy(), pattern.block or SWEEP
    for first in range(0, len(V), SWEEP):
        last, errors = first + SWEEP, np.empty_like(V[:SWEEP])
        for i in range(first, last):
            if i % width == 0:
                kept = pattern.mask(abs(V[i : i + width] / np.diag(U)[i : i + width, None]))
            errors[i - first] = np.where(kept[i % width], 0, V[i] / U[i, i])
            V[i + 1 : last] -= np.outer(U[i, i + 1 : last], errors[i - first])
            V[i] *= kept[i % width]
        V[last:] -= U[first:last, last:].T @ errors
    return V


def refitted(H: np.ndarray, W: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The best weights on the support of `V`."""
    found, H = np.zeros(V.T.shape), H.astype(float)
    for row, kept, target in zip(found, V.T != 0, W.T @ H, strict=True):
        row[kept] = scipy.linalg.solve(H[np.ix_(kept, kept)], target[kept], assume_a="pos")
    return found.T


def solve(H: np.ndarray, W: np.ndarray, pattern: Pattern, solver: Any, **options: Any) -> Any:
    loss, axes = jp.Quadratic(H, -W.T @ H), ({"c": 0}, None, 0)
    penalty = pattern.penalty(len(H))
    return jp.minimize_batch(loss, penalty, W.T, solver, in_axes=axes, warn=False, **options)


def by_annealing(H: np.ndarray, W: np.ndarray, pattern: Pattern) -> np.ndarray:
    """With fewer passes and a short finish, so that two cores get through the whole model."""
    return np.asarray(solve(H, W, pattern, jp.AnnealedADMM(40), max_steps=10).x).T


def one_layer(weights: gpt2.Weights, tokens: np.ndarray, outputs: int) -> Iterator[list[Any]]:
    inputs: dict[str, np.ndarray] = {}
    gpt2.hidden_states(weights, tokens, inputs.__setitem__, blocks=1)
    H, W = gram(inputs[LAYER]), weights[LAYER][:, :outputs]
    for name, pattern in PATTERNS.items():
        others = [refitted(H, W, prune(H, W, pattern)) for prune in (by_magnitude, by_sweep)]
        (_, plain_time, plain), (first, warm, ours) = (
            first_and_warm(functools.partial(solve, H, W, pattern, solver))
            for solver in (None, jp.AnnealedADMM())
        )
        errors = [error(H, W, V) for V in (*others, plain.x.T, ours.x.T)]
        times = first, warm, plain_time / warm
        yield [name, *errors, errors[3] / errors[1], *times, float(ours.converged.mean())]


def pruned_model(dense: gpt2.Weights, tokens: Any, prune: Pruner, pattern: Pattern) -> gpt2.Weights:
    """Each layer is pruned on the inputs that the pruned layers before it give."""
    weights = dict(dense)

    def visit(name: str, inputs: np.ndarray) -> None:
        weights[name] = prune(gram(inputs), dense[name], pattern)

    gpt2.hidden_states(weights, tokens, visit)
    return weights


def whole_model(dense: gpt2.Weights, tokens: Any, held_out: Any, pattern: Pattern) -> Iterator[Any]:
    yield ["Dense", gpt2.perplexity(dense, held_out), ""]
    pruners = {"Magnitude": by_magnitude, "SparseGPT": by_sweep, "AnnealedADMM(40)": by_annealing}
    for name, prune in pruners.items():
        seconds, weights = timed(functools.partial(pruned_model, dense, tokens, prune, pattern))
        yield [name, gpt2.perplexity(weights, held_out), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=["layer", "model"])
    parser.add_argument("--outputs", type=int, default=256, help="of the one layer")
    parser.add_argument("--pattern", choices=PATTERNS, default="50%", help="of the whole model")
    args = parser.parse_args()
    print_machine()
    weights, (tokens, held_out) = gpt2.load_weights(), gpt2.load_passages(PASSAGES)
    if "layer" in args.only:
        header = ["Kept", "Magnitude, refitted", "SparseGPT, refitted", "NPG", "AnnealedADMM"]
        header += ["Over SparseGPT's", "First, s", "Warm, s", "Speed over NPG's", "Converged"]
        rows = print_table(header, one_layer(weights, tokens, args.outputs))
        print(f"Error over SparseGPT's: geometric mean {geometric_mean(r[5] for r in rows):.2f}")
    if "model" in args.only:
        rows = whole_model(weights, tokens, held_out, PATTERNS[args.pattern])
        print_table([f"The whole model, {args.pattern} kept", "Perplexity", "Seconds"], rows)


if __name__ == "__main__":
    main()
