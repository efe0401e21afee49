"""Finds a parameter by its name, in whichever term of a sum or composition holds it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxprox.core.trees import replace
from jaxprox.penalties.combining.sums import Combined
from jaxprox.penalties.sparsity.bounded import Bounded

Put = Callable[[Any], Any]


class Named(NamedTuple):
    owner: Any
    field: str
    put: Put  # gives the whole, with another term in the owner's place


def _terms(whole: Any) -> list[tuple[Any, Put]]:
    if isinstance(whole, Bounded):
        return [(whole.inner, lambda h: replace(whole, penalty=replace(h, lam=None), lam=h.lam))]
    parts = getattr(whole, "parts", ())

    def put(i: int) -> Put:
        if isinstance(whole, Combined):
            return lambda h: whole.with_part(i, h)
        return lambda f: replace(whole, parts=(*parts[:i], f, *parts[i + 1 :]))

    return [(part, put(i)) for i, part in enumerate(parts)]


def _inside(term: Any, put: Put, path: str) -> Iterator[Named]:
    return (one._replace(put=lambda h, one=one: put(one.put(h))) for one in _find_all(term, path))  # type: ignore[misc]


def _find_all(whole: Any, path: str) -> Iterator[Named]:
    """Every parameter that `path` could name, each with the way to put back a changed owner."""
    first, _, rest = path.partition(".")
    if rest and first.isdigit():
        for term, put in _terms(whole)[int(first) : int(first) + 1]:
            yield from _inside(term, put, rest)
    elif rest and hasattr(whole, first):
        yield from _inside(getattr(whole, first), lambda new: replace(whole, **{first: new}), rest)
    elif getattr(whole, path, None) is not None or hasattr(whole, path) and not _terms(whole):
        yield Named(whole, path, lambda h: h)
    else:
        for term, put in _terms(whole):
            yield from _inside(term, put, path)


def find_parameter(whole: Any, path: str, asker: str) -> Named:
    """`path` is a name such as `"b"`, or with the place of a term in a sum, `"1.b"`."""
    found = list(_find_all(whole, path))
    found = [one for one in found if getattr(one.owner, one.field) is not None] or found[:1]
    if not found:
        raise ValueError(f"{asker} names {path!r}, which {whole!r} does not have.")
    if len(found) > 1:
        raise ValueError(
            f"{asker} names {path!r}, which {len(found)} terms have. Say which by its place in the "
            f"sum, as in '0.{path}' for the first."
        )
    return found[0]
