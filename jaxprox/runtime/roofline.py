"""An estimate of the time of a batch of trials on a device, from its maker's published peak rates.

    seconds = trials · max(4·n·p / flops, (bytes + 2·n·p·itemsize / lanes) / bandwidth)

A trial is two products with an `n × p` matrix, which the `lanes` of a tile share, and moves `bytes`
of its own. No launch, wait or idle lane is counted, so a real device takes longer.
"""

from typing import NamedTuple

BYTES_FOR_COORDINATE = 90  # in a float32 trial, as `bench/accelerators.py` counts them


class Peaks(NamedTuple):
    full: float  # operations a second, in float32
    fast: float  # in bfloat16, or float16
    bandwidth: float  # bytes a second


# By the whole of `Device.device_kind`: models with like names have very different rates.
PEAKS = {
    "Tesla T4": Peaks(8.1e12, 65e12, 320e9),
    "NVIDIA L4": Peaks(30.3e12, 121e12, 300e9),
    "NVIDIA A100-SXM4-40GB": Peaks(19.5e12, 312e12, 1555e9),
    "NVIDIA A100-SXM4-80GB": Peaks(19.5e12, 312e12, 2039e9),
    "TPU v5 lite": Peaks(197e12 / 6, 197e12, 819e9),  # float32 is six products in bfloat16
}


def estimate(
    device: str, n: int, p: int, lanes: int, trials: float, rounded: bool = False
) -> float:
    """In seconds, for `trials` over all the lanes. NaN for a device whose rates are not listed."""
    if (peaks := PEAKS.get(device)) is None:
        return float("nan")
    moved = BYTES_FOR_COORDINATE * p + 2 * n * p * (2 if rounded else 4) / lanes
    return trials * max(
        4 * n * p / (peaks.fast if rounded else peaks.full), moved / peaks.bandwidth
    )
