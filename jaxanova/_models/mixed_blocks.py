"""Prepare, once for a design, what the solvers of `reml_blocks` need."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxanova._design.random_effects import Component
from jaxanova._design.random_effects_layout import Layout, patterns
from jaxanova._kernels.reml_blocks import Blocks, CountDesign, PairDesign
from jaxanova._kernels.reml_newton import Space
from jaxanova._kernels.reml_pairs import PairTables, Sums
from jaxanova._kernels.reml_solution import Rows
from jaxanova._typing import Array

# Beyond this ratio of a variance to the residual's, rounding hides the optimum.
_LARGEST_RATIO = 1e10
# Most searches are over after this many rounds. The others are gathered, and go on together.
_FIRST_ROUNDS = 5
_SINGULAR = 1e-14
_MAX_TABLE = 10_000_000
# With more rows than this in a level, summing by count costs more than it saves.
_MAX_COUNT = 12
_COUNT_GRAIN = 2


def make_space(components: Sequence[Component]) -> Space:
    units = patterns(components, [1] * len(components))
    squares = np.einsum("kab,ibc,jca->kij", units, units, units, optimize=True)
    squares /= units.sum(axis=(1, 2))[:, None, None]
    lone = np.array([component.width == 1 for component in components for _ in component.pairs])
    ceiling = np.where(lone, np.log1p(_LARGEST_RATIO), np.sqrt(_LARGEST_RATIO))
    return Space(units, squares, lone, ceiling)


def make_blocks(layout: Layout, basis: Array, space: Space) -> Blocks:
    return Blocks(
        levels=layout.blocking.levels,
        numbers=np.arange(layout.blocking.count),
        columns=layout.block_columns(),
        basis=basis,
        unused=np.zeros(basis.shape[1]),
        dense=np.hstack([basis, layout.dense_columns()]).T,
        block_patterns=layout.block_patterns(),
        dense_patterns=layout.dense_patterns(),
        space=space,
        identity=np.einsum("kii->k", space.patterns),
        rounds=np.int32(_FIRST_ROUNDS),
    )


def make_counts(blocks: Blocks) -> CountDesign | None:
    """Prepare `reml_counts`, if the blocks are those of an intercept with few rows in a level."""
    z, most = blocks.columns, np.bincount(blocks.levels).max()
    if z.shape[1] > 1 or np.ptp(z) > 0 or most > _MAX_COUNT:
        return None
    return CountDesign(blocks, z[0, 0] ** 2 * (1 + np.arange(most + -most % _COUNT_GRAIN)))


def make_pairs(blocks: Blocks, rows: Rows) -> PairDesign | None:
    """Prepare `reml_pairs`, whose symbols these are, if the blocks have one or two effects."""
    (n, d), m = blocks.columns.shape, len(blocks.numbers)
    first, second = np.triu_indices(len(blocks.dense))
    if d > 2 or m * len(first) * (len(blocks.block_patterns) + 1) ** 2 > _MAX_TABLE:
        return None
    blocks = blocks._replace(
        columns=np.pad(blocks.columns, [(0, 0), (0, 2 - d)]),
        block_patterns=np.pad(blocks.block_patterns, [(0, 0), (0, 2 - d), (0, 2 - d)]),
    )
    z, dense = (rows.root_weights[:, None] * x for x in (blocks.columns, blocks.dense.T))
    members = sparse.csr_array((np.ones(n), (blocks.levels, np.arange(n))))
    sizes, g = (np.stack([(members @ (c[:, None] * x)).T for c in z.T]) for x in (z, dense))

    units = blocks.block_patterns
    adjugate = np.eye(2)[:, :, None] * np.trace(sizes) - sizes
    # Where A_i is singular, adj A_i meets only zeros. Its rounding would grow as psi squared.
    adjugate *= np.linalg.det(sizes.T) > _SINGULAR * np.trace(sizes) ** 2
    e = np.concatenate([np.repeat(units[..., None], m, axis=-1), adjugate[None]])
    rates = np.einsum("jghi,ghi->ji", e, sizes)
    rates[-1] /= 2
    eg = np.einsum("jghi,hai->jagi", e, g)
    information = np.einsum("jegi,gei->jei", eg[:, first], g[:, second])
    ss = np.stack([e[:, 0, 0], 2 * e[:, 0, 1], e[:, 1, 1]], axis=1)

    def times_rates(table: Array) -> Array:
        return np.asarray(np.einsum("j...i,li->jl...i", table, rates))

    def flat(table: Array) -> Array:
        return table.reshape(*table.shape[:-2], -1)

    traces = np.einsum("kgg->k", units)
    tables = PairTables(
        first=Sums(information, flat(eg), flat(ss)),
        second=Sums(times_rates(information), flat(times_rates(eg)), flat(times_rates(ss))),
        rates=rates,
        rate_products=times_rates(rates),
        determinant=np.outer(traces, traces) - np.einsum("kgh,lgh->kl", units, units),
        sizes=sizes,
        adjugates=adjugate,
        dense_by_block=np.swapaxes(g, 1, 2),
        information_by_block=information.reshape(-1, m).T,
        patterns=units,
    )
    return PairDesign(blocks, rows, tables, dense.T @ dense)
