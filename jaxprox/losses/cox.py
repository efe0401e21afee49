"""Proportional hazards."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, data
from jaxprox.core.trees import Linear, epsilon
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.matrices import as_linear_map
from jaxprox.losses.risk_sets import (
    accumulate,
    as_times,
    sorted_rows,
    stratum_ends,
    sum_over_rows,
    sum_over_spans,
)


def _index() -> Any:
    return eqx.field(default=None, kw_only=True, metadata={"rank": "never batched"})


class Cox(LinearModel):
    """The negative log partial likelihood of Cox's model, with Efron's rule for tied times.

    It takes `O(n)` after the one sort, or `O(n log n)` with `strata` or `entry`. A constant in `Ax`
    changes nothing, so there is no intercept, and a dense `A` is stored with its columns centred.

    Args:
        time: When each row had its event, or was last seen.
        event: 1 for an event, and 0 for a censored row.
        weights: As in R's `survival`, tied events share their mean weight. `A` and `offset` are
            as for `LeastSquares`.
        strata: A label for each row. Each stratum has its own baseline hazard and risk sets.
        entry: When each row came under observation. It is at risk for `entry < t ≤ time`.

    Times may be numbers or timedeltas, which count in days.
    """

    event: Array = data(1)
    time: Any = data("never batched")
    order: Any = data("never batched")  # the rows by stratum, and from the latest time
    first: Any = data("never batched")  # in that order, the first and last place of the same time
    last: Any = data("never batched")
    opens: Any = _index()  # with strata: the first place of each place's stratum
    # With `entry`: a place is at risk at the times of the places from its `first` up to this one.
    late: Any = _index()

    target_name: ClassVar[str] = "event"
    is_coupled: ClassVar[bool] = True

    def __init__(
        self,
        A: Any,
        time: Any,
        event: Any,
        weights: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> None:
        A = as_linear_map(A)
        if isinstance(A, jax.Array):
            # A few rows' median is near most values, whatever the extreme ones are.
            some = A[..., :: -(-A.shape[-2] // 15), :]
            A = A - jnp.sort(some, axis=-2)[..., some.shape[-2] // 2, None, :]
        self._store(A, event, weights, offset)
        time = as_times(time, "time", self.event.shape[-1])
        entry = None if entry is None else as_times(entry, "entry", len(time))
        index = sorted_rows(time, strata, entry)
        self.time, self.order, self.first, self.last = (
            time * 1.0,
            *map(index.get, ("order", "first", "last")),
        )
        self.opens, self.late = index.get("opens"), index.get("until")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In older pickles `late` is the last of three rows, and may run past its stratum."""
        if (late := state.get("late")) is not None and late.ndim == 2:
            ends = stratum_ends(state["opens"], len(late[2]))
            state["late"] = np.minimum(late[2], ends).astype(np.int32)
        super().__setstate__(state)

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from super().conditions(x)
        yield self.time >= 0, "time must be non-negative"
        yield (self.event == 0) | (self.event == 1), "event must be 0 (censored) or 1"
        yield (self.event > 0).any(), "there are no events: every row is censored"

    def mean(self, image: Array) -> Array:
        """The relative hazard."""
        return jnp.exp(image)

    def _sum_over_ties(self, v: Array) -> Array:
        """For each place, the sum over the places of the same time."""
        return jax.ops.segment_sum(v, self.first, len(v), indices_are_sorted=True)[self.first]

    def _compress_range(self, z: Array, present: Array) -> Array:
        """`z`, shifted so that no risk set overflows or underflows, and no term changes.

        Once a row's hazard drowns all those before it in `order`, it does not matter by how much.
        So each rise of the running maximum is cut down to one that just does that.
        """
        fixed = jnp.where(present, jax.lax.stop_gradient(z), -jnp.inf)
        top = accumulate(fixed, self.opens, largest=True)[self.last]
        if self.late is not None:  # a row can leave the risk sets, and what it drowned comes back
            top = accumulate(top, self.opens, largest=True, reverse=True)
        lowest = -accumulate(
            jnp.where(top > -jnp.inf, -top, top), self.opens, largest=True, reverse=True
        )
        top = jnp.where(lowest < jnp.inf, lowest, 0)
        rises = jnp.minimum(jnp.diff(top, prepend=top[:1]), math.log(len(z) / epsilon(z)))
        rises = (
            rises if self.opens is None else jnp.where(self.opens == np.arange(len(z)), 0, rises)
        )
        level = accumulate(rises, self.opens)
        return (z - top) + (level - accumulate(level, self.opens, largest=True, reverse=True) / 2)

    def _risks(self, image: Array) -> tuple[Array, ...]:
        """In `order`: `z`, the hazards, the events' weights, and Efron's shares, masses, sums."""
        if image.shape != self.event.shape:
            raise ValueError(f"event has shape {self.event.shape}, but Ax has {image.shape}.")
        w, z = self.row_weights()[self.order], self.shifted(image)[self.order]
        z = jnp.where(w > 0, self._compress_range(z, w > 0), 0)
        dies = (self.event[self.order] * w > 0).astype(z.dtype)
        before = jnp.cumsum(dies) - dies
        count = jnp.maximum(self._sum_over_ties(dies), 1)
        share, mass = (
            dies * (before - before[self.first]) / count,
            self._sum_over_ties(dies * w) / count,
        )
        hazard = w * jnp.exp(z)
        risk = jnp.where(dies > 0, self._at_risk(hazard, dies, share), 1)
        return z, hazard, dies * w, share, dies * mass, risk

    def _at_risk(self, v: Array, dies: Array, share: Array) -> Array:
        """For each event, the sum of `v` over its risk set, less Efron's share of its ties."""
        if self.late is None:
            total = accumulate(v, self.opens)[self.last]
        else:
            total = sum_over_rows(v, self.first, self.late)
        return total - share * self._sum_over_ties(v * (dies > 0))

    def _sum_over_events(self, v: Array, dies: Array, share: Array) -> Array:
        """For each row, the sum of `v` over the events in its span: the adjoint of `_at_risk`."""
        if self.late is None:
            total = accumulate(v, self.opens, reverse=True)[self.first]
        else:
            total = sum_over_spans(v, self.first, self.late)
        return total - (dies > 0) * self._sum_over_ties(share * v)

    def _to_given_order(self, v: Array) -> Array:
        return jnp.zeros_like(v).at[self.order].set(v, unique_indices=True)

    def misfit(self, image: Array, target: Array) -> Array:
        """Each event's term, with its weight. A risk set that underflows gives infinity."""
        z, _, dies, _, mass, risk = self._risks(image)
        return self._to_given_order(jnp.where(risk > 0, mass * jnp.log(risk) - dies * z, jnp.inf))

    def at_image(self, image: Array) -> Array:
        return jnp.sum(self.misfit(image, self.event))

    def slopes(self, image: Array) -> Array:
        _, hazard, dies, share, mass, risk = self._risks(image)
        return self._to_given_order(hazard * self._sum_over_events(mass / risk, dies, share) - dies)

    def curvatures(self, image: Array) -> Array:
        """A bound on the diagonal: each row's expected number of events."""
        return jnp.maximum(self.slopes(image) + self.row_weights() * self.event, 0)

    def bend(self, image: Array) -> Linear:
        _, hazard, dies, share, mass, risk = self._risks(image)
        rate = mass / risk
        own = self._sum_over_events(rate, dies, share)

        def product(d: Array) -> Array:
            d = d[self.order]
            means = self._at_risk(hazard * d, dies, share) / risk
            return self._to_given_order(
                hazard * (own * d - self._sum_over_events(rate * means, dies, share))
            )

        return product
