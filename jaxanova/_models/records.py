"""Records of arrays whose last axis runs over responses: cutting, joining and storing them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from jaxanova._typing import Array

# A NamedTuple, each of whose fields is such an array or None.
Record = TypeVar("Record", bound=tuple[Any, ...])
Columns: TypeAlias = Array | slice
ALL = slice(None)


def _make(kind: Any, fields: Iterable[Array | None]) -> Any:
    return kind._make(fields)


def take(record: Record, columns: Columns) -> Record:
    part: Record = _make(type(record), (None if f is None else f[..., columns] for f in record))
    return part


def join(records: Sequence[Record]) -> Record:
    if len(records) == 1:
        return records[0]
    fields = (None if f[0] is None else np.concatenate(f, -1) for f in zip(*records, strict=True))
    joined: Record = _make(type(records[0]), fields)
    return joined


def to_arrays(prefix: str, record: Any) -> dict[str, Array]:
    fields = record._asdict().items()
    return {f"{prefix}{name}": values for name, values in fields if values is not None}


def from_arrays(prefix: str, kind: type[Record], arrays: Mapping[str, Array]) -> Record:
    names = getattr(kind, "_fields")  # noqa: B009
    record: Record = _make(kind, (arrays.get(f"{prefix}{name}") for name in names))
    return record


def by_response(size: int, pieces: Sequence[tuple[Columns, Array]], fill: float = np.nan) -> Array:
    """Lay pieces out over all responses. A later piece replaces an earlier one."""
    columns, first = pieces[0]
    if len(pieces) == 1 and columns is ALL and first.shape[-1] == size:
        return first
    dtype = np.result_type(fill, *{piece.dtype for _, piece in pieces})
    values = np.full((*first.shape[:-1], size), fill, dtype)
    for columns, piece in pieces:
        values[..., columns] = piece
    return values


def shared_if_equal(size: int, pieces: Sequence[tuple[Columns, Array]]) -> Array:
    """Like `by_response`, but values that all responses share keep a last axis of length 1."""
    first = pieces[0][1][..., :1]
    if all(np.array_equal(p, np.broadcast_to(first, p.shape), equal_nan=True) for _, p in pieces):
        return first
    return by_response(size, pieces, np.nan if first.dtype.kind == "f" else first.max())


def contract(rows: Array, values: Array) -> Array:
    """Apply rows, (rows, m, k) or shared as (rows, m, 1), to each response's values, (m, k)."""
    if rows.shape[2] == 1:
        return np.asarray(rows[:, :, 0] @ values)
    return np.asarray(np.einsum("rmk,mk->rk", rows, values))
