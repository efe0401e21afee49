"""distilgpt2 (Hugging Face, Apache 2.0) in NumPy, one linear layer at a time, and text for it.

The text is Python's own help topics.
"""

from collections.abc import Callable
from pydoc_data.topics import topics

import numpy as np
import scipy.special
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

MODEL, BLOCKS, HEADS, LENGTH = "distilbert/distilgpt2", 6, 12, 128
Weights = dict[str, np.ndarray]
Visit = Callable[[str, np.ndarray], None]
"""Is told the name of a linear layer's weight, and its inputs, just before they are multiplied."""


def load_weights() -> Weights:
    """A linear layer's weight has a row for each input, and a column for each output."""
    stored = load_file(hf_hub_download(MODEL, "model.safetensors"))
    return {name.removeprefix("transformer."): array for name, array in stored.items()}


def load_passages(count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` rows of tokens to calibrate on, and a third as many to hold out."""
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    tokens = tokenizer.encode(" ".join(" ".join(topics.values()).split())).ids
    rows = np.reshape(tokens[: len(tokens) // LENGTH * LENGTH], (-1, LENGTH))
    rows = np.random.default_rng(0).permutation(rows)
    return rows[:count], rows[count : count + count // 3]


def _normalise(weights: Weights, name: str, h: np.ndarray) -> np.ndarray:
    h = (h - h.mean(-1, keepdims=True)) / np.sqrt(h.var(-1, keepdims=True) + 1e-5)
    return h * weights[f"{name}.weight"] + weights[f"{name}.bias"]


def _attend(mixed: np.ndarray) -> np.ndarray:
    """Causal attention, from each token's queries, keys and values side by side."""
    q, k, v = mixed.reshape(len(mixed), LENGTH, 3, HEADS, -1).transpose(2, 0, 3, 1, 4)
    scores = np.where(np.tri(LENGTH, dtype=bool), q @ k.mT / q.shape[-1] ** 0.5, -np.inf)
    heads = scipy.special.softmax(scores, axis=-1) @ v
    return heads.transpose(0, 2, 1, 3).reshape(len(mixed), LENGTH, -1)


def _gelu(h: np.ndarray) -> np.ndarray:
    return h * (1 + np.tanh((2 / np.pi) ** 0.5 * (h + 0.044715 * h * h * h))) / 2


def hidden_states(
    weights: Weights, tokens: np.ndarray, visit: Visit | None = None, blocks: int = BLOCKS
) -> np.ndarray:
    """The output of the first `blocks`. `visit` may change the weight that it is told of."""

    def linear(name: str, inputs: np.ndarray) -> np.ndarray:
        rows = inputs.reshape(-1, inputs.shape[-1])
        if visit is not None:
            visit(f"{name}.weight", rows)
        outputs = rows @ weights[f"{name}.weight"] + weights[f"{name}.bias"]
        return outputs.reshape(*inputs.shape[:-1], -1)

    h = weights["wte.weight"][tokens] + weights["wpe.weight"][:LENGTH]
    for block in (f"h.{i}" for i in range(blocks)):
        mixed = linear(f"{block}.attn.c_attn", _normalise(weights, f"{block}.ln_1", h))
        h = h + linear(f"{block}.attn.c_proj", _attend(mixed))
        wide = linear(f"{block}.mlp.c_fc", _normalise(weights, f"{block}.ln_2", h))
        h = h + linear(f"{block}.mlp.c_proj", _gelu(wide))
    return h


def perplexity(weights: Weights, tokens: np.ndarray) -> float:
    """Of each token, given those before it in its row."""
    states, losses = _normalise(weights, "ln_f", hidden_states(weights, tokens)), []
    for state, row in zip(states, tokens, strict=True):
        scores = scipy.special.log_softmax(state[:-1] @ weights["wte.weight"].T, axis=1)
        losses.append(-scores[np.arange(LENGTH - 1), row[1:]].mean())
    return float(np.exp(np.mean(losses)))
