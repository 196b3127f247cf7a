"""From what a user passes as `neighbours` to edges between responses."""

from __future__ import annotations

import math
import numbers

import numpy as np
import pandas as pd

from jaxanova._clusters.neighbours import Neighbourhood as Neighbourhood
from jaxanova._clusters.neighbours import along_axis, grid_edges
from jaxanova._clusters.on_meshes import on_meshes
from jaxanova._images.layout import Layout
from jaxanova._images.meshes import read_meshes
from jaxanova._messages import InputError, Note, choose, listing
from jaxanova._typing import Array

# For each number of neighbours in a volume, along how many axes at once a step may go.
_REACH = {6: 1, 18: 2, 26: 3}


def neighbourhood(layout: Layout, neighbours: object) -> Neighbourhood:
    """Say which responses touch: by default, by a number, by an adjacency matrix or by meshes."""
    if neighbours is None:
        return _by_default(layout)
    if isinstance(neighbours, numbers.Real):
        return _in_a_volume(layout, neighbours)
    if _is_adjacency(neighbours):
        return Neighbourhood(_adjacency_edges(neighbours, layout), "the adjacency given")
    return on_meshes(layout, read_meshes(neighbours))


def _by_default(layout: Layout) -> Neighbourhood:
    space = layout.space
    if space and space.meshes:
        return on_meshes(layout, read_meshes(space.meshes))
    if space and space.kind == "cifti":
        dense_surface = hasattr(space.axis, "surface_mask") and space.axis.surface_mask.any()
        if not dense_surface:
            return on_meshes(layout, [])
    if space and space.kind != "volume":
        raise InputError("Clusters and TFCE on a surface need its mesh: pass neighbours=mesh.")
    if len(layout.shape) == 3:
        return _in_a_volume(layout, 6)
    return Neighbourhood(
        grid_edges(layout.shape), "neighbours on a grid", notes=_order_notes(layout)
    )


def _in_a_volume(layout: Layout, number: object) -> Neighbourhood:
    choose("neighbours", number, _REACH)
    if len(layout.shape) != 3:
        raise InputError(
            f"neighbours={number} is for volumes, not responses of shape {layout.shape}."
        )
    count = next(count for count in _REACH if count == number)
    edges = grid_edges(layout.shape, _REACH[count])
    return Neighbourhood(edges, f"{count} neighbours", notes=_order_notes(layout))


def _order_notes(layout: Layout) -> tuple[Note, ...]:
    """Warn where a grid joins things whose order may mean nothing, such as genes or channels."""
    if layout.space and (layout.space.kind != "volume" or layout.shape.count(1) == 2):
        text = (
            f"Images of shape {layout.shape} usually hold a surface's vertices, but clusters "
            "joined each value to the next. For a surface, pass neighbours=mesh."
        )
        return (Note(text),)
    notes = []
    for axis, name in enumerate(layout.axes):
        labels = layout.labels(axis)
        if labels is None or len(labels) < 2:
            continue
        if name == "response" or isinstance(labels[0], str | bytes):
            thing = "column" if name == "response" else name
            text = (
                f"Clusters and TFCE joined each {thing} to the next, in the order "
                f"{listing(labels, 3)}. That makes sense only if this is an order in time or "
                "space. Otherwise pass neighbours= a matrix of which ones touch, or use the "
                "corrected p of single responses."
            )
            notes.append(Note(text))
    return tuple(notes)


def _is_adjacency(given: object) -> bool:
    """Tell a matrix of which responses touch from faces, which have three columns."""
    if hasattr(given, "tocoo"):
        return True
    if not isinstance(given, pd.DataFrame) and not hasattr(given, "dtype"):
        return False
    values = np.asarray(given)
    square = values.ndim == 2 and values.shape[0] == values.shape[1]
    return bool(values.dtype == bool or (square and np.isin(values, (0, 1)).all()))


def _adjacency_edges(matrix: object, layout: Layout) -> Array:
    shape = layout.shape
    if isinstance(matrix, pd.DataFrame):
        matrix = _in_order(matrix, layout)
    if hasattr(matrix, "tocoo"):
        sides, edges = matrix.tocoo().shape, np.array(matrix.tocoo().nonzero())
    else:
        dense = np.atleast_1d(np.asarray(matrix))
        sides, edges = dense.shape, np.array(dense.nonzero())
    if sides == (math.prod(shape),) * 2:
        return edges
    if sides != (sides[0],) * 2 or shape.count(sides[0]) != 1:
        raise InputError(
            f"An adjacency of shape {sides} does not fit responses of shape {shape}. It "
            "must cover them all, in C order, or one axis whose length no other has."
        )
    return along_axis(edges, shape, shape.index(sides[0]))


def _in_order(matrix: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Order a labelled adjacency as the axis whose labels it has."""
    if isinstance(matrix.columns, pd.RangeIndex):
        return matrix
    if isinstance(matrix.index, pd.RangeIndex) and len(matrix) == len(matrix.columns):
        matrix = matrix.set_axis(matrix.columns)
    labelled = [
        found for axis in range(len(layout.shape)) if (found := layout.labels(axis)) is not None
    ]
    for labels in labelled:
        if set(labels) <= set(matrix.index) & set(matrix.columns):
            return matrix.loc[labels, labels]
    if labelled:
        raise InputError(
            f"The adjacency names {listing(matrix.columns, 3)}, but the responses are "
            f"{listing(labelled[0], 3)}. Name them alike, or pass its .to_numpy() to go by order."
        )
    return matrix
