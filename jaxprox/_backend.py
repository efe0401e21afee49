"""The one place that asks what kind of device JAX runs on."""

import jax


def is_cpu() -> bool:
    """A CPU likes narrow, cache-sized work and cheap loops. An accelerator, few and wide passes."""
    return jax.default_backend() == "cpu"


def has_float64() -> bool:
    return jax.default_backend() != "tpu"
