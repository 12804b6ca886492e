"""Tensor factors: operators and states that state theirs must agree on them."""

from collections.abc import Iterator, Mapping
from typing import Any

from dbctrl.errors import InputError

Dims = tuple[int, ...]


def agreed_dims(**named: Any) -> Dims | None:
    """The sizes of the tensor factors that the values state, or None if none states any.

    A value is anything with `dims` (a QuTiP object, a `System`, a `Channel`), or a list or mapping
    of such. Flat `dims` and plain arrays agree with any factors.
    """
    found: tuple[str, Dims] | None = None
    for key, value in named.items():
        for name, dims in _stated(key, value):
            found = found or (name, dims)
            if dims != found[1]:
                raise InputError(
                    f"{name} has dims {list(dims)}, but {found[0]} has dims {list(found[1])}; "
                    "build both from the same tensor factors, in the same order"
                )
    return found[1] if found else None


def _stated(name: str, value: Any) -> Iterator[tuple[str, Dims]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _stated(f"{name}[{key!r}]", item)
    elif isinstance(value, list | tuple) or getattr(value, "dtype", None) == "O":
        for index, item in enumerate(value):
            if not isinstance(item, int | float | complex):
                yield from _stated(f"{name}[{index}]", item)
    elif isinstance(dims := getattr(value, "dims", None), list | tuple):
        # QuTiP lists the factors of the rows and of the columns; a ket's columns are all 1.
        for side in dims if isinstance(dims, list) else [dims]:
            if isinstance(side, list | tuple):
                factors = tuple(size for size in side if isinstance(size, int) and size > 1)
                if len(factors) > 1:
                    yield name, factors
