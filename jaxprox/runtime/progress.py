"""Loops that are Python loops on concrete values, so that they show progress and obey Ctrl-C."""

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def with_bar(items: Iterable[T], progress: bool, note: Callable[[], str] = str) -> Iterator[T]:
    """The items, with a bar if `progress`. The first takes the time of compilation."""
    if not progress:
        yield from items
        return
    from tqdm.auto import tqdm  # slow to import

    with tqdm(total=len(items) if isinstance(items, Sized) else None, desc="compiling") as bar:
        for item in items:
            yield item
            bar.set_description_str("solving", refresh=False)
            bar.set_postfix_str(note(), refresh=False)
            bar.update()


def repeat(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T, traced: bool) -> T:
    """`lax.while_loop`."""
    if traced:
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry
