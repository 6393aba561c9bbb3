"""What the estimators ask of the data, answered from the lagged covariances."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import TINY, Floats, HoldsArrays, Ints
from dask_cgp.numerics.graph_filters import (
    Linearisation,
    all_terms,
    horner_stages,
    run_horner,
    shifted,
)
from dask_cgp.numerics.jit import kernel, subkernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.row_design import Design, next_square
from dask_cgp.numerics.solvers.lasso import JITTER
from dask_cgp.numerics.sparse_products import (
    LANES,
    REUSE_TO_PACK,
    add_entries,
    add_product,
    rounding_error,
)

# Below this, the quicker kernels save less time than they take to compile.
MANY_REGRESSORS = 128


@dataclass(frozen=True)
class GramDesign(HoldsArrays, Design):
    """A design known by its second moments.

    Row n leaves the mean square `power[n] - 2 cross[n] w + w' gram w`.
    """

    gram: Floats  # (regressor, regressor)
    cross: Floats  # (target, regressor)
    power: Floats  # (target,)

    @classmethod
    def around(cls, coefs: csr_array, gram: Floats, neg_grads: Floats, mean_square: Floats) -> Self:
        """Return the design that has these negative gradients and mean squares at `coefs`."""
        cross = add_product(neg_grads.copy(), coefs, gram)
        return cls(gram, cross, mean_square + coefs.multiply(cross + neg_grads).sum(axis=1))

    def rms(self) -> Floats:
        return np.sqrt(self.gram.diagonal().clip(0))

    def row_moments(self, targets: Ints, members: Members) -> Floats:
        moments = np.empty(members.moment_bounds[-1])
        _gram_blocks(np.ascontiguousarray(self.gram), members, moments)
        return _with_targets(moments, members, self.cross, self.power, targets)

    def negative_gradients(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        cross = self.cross[targets]
        if coefs.nnz >= REUSE_TO_PACK * len(self.gram) >= REUSE_TO_PACK * MANY_REGRESSORS:
            sizes = np.sqrt(np.abs(self.power[targets])) + abs(coefs) @ self.rms()
            errors = rounding_error(np.diff(coefs.indptr)) * sizes
            if (errors <= slack).all() and 1e-20 < slack.min() <= slack.max() < 1e20:
                cross = cross.astype(np.float32)
        add_entries(cross, coefs.indptr, coefs.indices, -coefs.data, self.gram)
        yield 0, cross


@dataclass(frozen=True)
class Covariances(HoldsArrays):
    """Mean products of the present `x[k]` and the past `[x[k - 1], ..., x[k - M]]`."""

    present: Floats  # (N, N)
    cross: Floats  # (N, MN)
    gram: Floats  # (MN, MN)

    @property
    def nodes(self) -> int:
        return len(self.present)

    @property
    def lags(self) -> int:
        return len(self.gram) // self.nodes

    def block(self, row: int, column: int) -> Floats:
        """Return the mean of `x[k - row] x[k - column]'`, as a view."""
        if row == 0 == column:
            return self.present
        if column == 0:
            return self.block(0, row).T
        columns = slice((column - 1) * self.nodes, column * self.nodes)
        if row == 0:
            return self.cross[:, columns]
        return self.gram[(row - 1) * self.nodes : row * self.nodes, columns]

    def regression(self) -> GramDesign:
        """Return the regression of each node on the whole past."""
        return GramDesign(self.gram, self.cross, self.present.diagonal().copy())

    def own_products(self) -> Floats:
        """Return each node's mean products with its own past, as (node, lag 0..M, lag 0..M)."""
        lags = range(self.lags + 1)
        return np.array([[self.block(i, j).diagonal() for j in lags] for i in lags]).T

    def linearised(self, point: Linearisation) -> GramDesign:
        """Return the regression on H. Filtering both sides of the moments gives those of H."""
        adjacency, c = point.adjacency, point.c
        past_by_error, past_by_signal = np.empty((2, self.lags * self.nodes, self.nodes))
        for tile, stages in self._stages(adjacency, c, self.gram, 0):
            past_by_error[tile] = (self.cross[:, tile] - stages[0]).T
            past_by_signal[tile] = stages[1].T
        gram = np.empty_like(self.present)
        for tile, stages in self._stages(adjacency, c, past_by_signal, 1):
            gram[tile] = stages[0].T
        mean_square, by_error = self.present.diagonal().copy(), []
        for tile, stages in self._stages(adjacency, c, self.cross.T, 0):
            mean_square[tile] -= stages[0, tile].diagonal()
        for tile, stages in self._stages(adjacency, c, past_by_error, 0):
            mean_square[tile] -= stages[0, tile].diagonal()
            by_error.append(stages[1 : None if point.whole else 2].swapaxes(1, 2))
        neg_grads = np.ascontiguousarray(np.concatenate(by_error, axis=1))
        if point.whole:  # A transposed carries residuals back to the nodes that feed them.
            run_horner(csr_array(adjacency.T), neg_grads)
        return GramDesign.around(adjacency, gram, point.step * neg_grads[0], mean_square)

    def _stages(
        self, adjacency: csr_array, c: Floats, past: Floats, lowest: int
    ) -> Iterator[tuple[slice, Floats]]:
        """Filter the columns of `past` in strips that stay in cache."""
        for start in range(0, past.shape[1], LANES):
            tile = slice(start, start + LANES)
            strip = np.ascontiguousarray(past[:, tile]).reshape(self.lags, self.nodes, -1)
            yield tile, horner_stages(adjacency, c, strip, lowest)

    def term_products(self, adjacency: csr_array, columns: slice) -> Floats:
        """Return each node's mean products of the terms `A^j x[k - i]`; see `TermProducts`.

        Disjoint `columns` give parts that add.
        """
        lag, power = all_terms(self.lags)
        first, count = np.flatnonzero(power == 0), np.bincount(lag)
        products = np.zeros((self.nodes, len(lag), len(lag)))
        for start in range(columns.start, columns.stop, LANES):
            tile = slice(start, min(start + LANES, columns.stop))
            powers = shifted(adjacency, np.eye(self.nodes, tile.stop - start, -start), power.max())
            for row in range(self.lags + 1):
                for column in range(row, self.lags + 1):
                    left = shifted(adjacency, self.block(row, column)[:, tile], count[row] - 1)
                    add_node_products(
                        products, first[row], first[column], left, powers[: count[column]]
                    )
        return products


@dataclass(frozen=True)
class ToeplitzDesign(HoldsArrays, Design):
    """A design of many lags, whose Gram matrix is never formed.

    Block (i, j) is the lagged product at `j - i`, plus what the `min(i, j)` steps before each
    stretch add, less what those before its end do. Only the `delays` are screened.
    """

    products: Floats  # (lag -D..M, source, source): the mean of x[k - lag] x[k]'
    ends: Floats  # (lag 1..M x source, stretch end): starts and stops take turns
    cross: Floats  # (target, lag 1..M x source)
    power: Floats  # (target,)
    delays: tuple[int, ...]

    @classmethod
    def of(cls, products: Floats, ends: Floats, nodes: int, delays: tuple[int, ...]) -> Self:
        """`products` are (lag 0..M, source, source), and the first `nodes` sources are targets."""
        both_ways = np.concatenate([products[max(delays) - 1 : 0 : -1], products.swapaxes(1, 2)])
        cross, power = np.hstack([*products[1:, :nodes]]), products[0].diagonal()[:nodes].copy()
        return cls(np.ascontiguousarray(both_ways), ends, cross, power, delays)

    @property
    def sources(self) -> int:
        return self.products.shape[1]

    @property
    def _zero(self) -> int:
        return max(self.delays) - 1

    @cached_property
    def _signs(self) -> Floats:
        return np.tile([1.0, -1.0], self.ends.shape[1] // 2)

    def less(self, adjacency: csr_array, c: Floats, power: Floats) -> Self:
        """Take what these filters predict off the targets, which leaves this `power`."""
        cross, nodes = self.cross.copy(), len(power)
        for lag in range(1, cross.shape[1] // self.sources + 1):
            past = np.stack([self._block(i, lag)[:nodes] for i in range(1, len(c) + 1)])
            own = slice((lag - 1) * self.sources, lag * self.sources)
            cross[:, own] -= horner_stages(adjacency, c, past)[0]
        return replace(self, cross=cross, power=power)

    def own_products(self, lags: int) -> Floats:
        """Return each target's mean products with its own past, as (node, lag 0..M, lag 0..M)."""
        nodes = np.arange(len(self.power))
        past = Members.at(
            nodes[:, None], nodes[:, None] + np.arange(lags) * self.sources, len(nodes)
        )
        products = self.row_moments(nodes, past).reshape(-1, lags + 1, lags + 1)
        return np.roll(products, 1, axis=(1, 2))

    def times(self, vectors: Floats) -> Floats:
        """Multiply (node, column) vectors by the nodes' covariance matrix."""
        return self.products[self._zero, : len(vectors), : len(vectors)] @ vectors

    def rms(self) -> Floats:
        lags = self.cross.shape[1] // self.sources
        return np.tile(np.sqrt(self.products[self._zero].diagonal().clip(0)), lags)

    def row_moments(self, targets: Ints, members: Members) -> Floats:
        moments = np.empty(members.moment_bounds[-1])
        _toeplitz_blocks(self.products[self._zero :], self.ends, members, moments)
        return _with_targets(moments, members, self.cross, self.power, targets)

    def negative_gradients(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        size, width, stack = self.sources, coefs.shape[1], self.products.reshape(-1, self.sources)
        # What the coefficients predict at each of the first steps, from values before the end.
        at_ends = np.zeros((max(self.delays), len(targets), self.ends.shape[1]))
        for step, total in enumerate(at_ends):
            places = coefs.indices - step * size
            add_entries(total, coefs.indptr, places.clip(0), coefs.data * (places >= 0), self.ends)
        at_ends *= self._signs
        for lag in self.delays:
            first, top = (lag - 1) * size, (self._zero - lag + 1) * size
            ends = self.ends[: lag * size].reshape(lag, size, -1)[::-1]
            tile = self.cross[targets, first : first + size]
            tile -= np.tensordot(at_ends[:lag], ends, ((0, 2), (0, 2)))
            add_entries(tile, coefs.indptr, coefs.indices, -coefs.data, stack[top : top + width])
            yield first, tile

    def _block(self, row: int, column: int) -> Floats:
        """Return the mean of `x[k - row] x[k - column]'`."""
        block = self.products[self._zero + abs(row - column)]
        block = block if row >= column else block.T
        ends, steps = self.ends.reshape(-1, self.sources, len(self._signs)), min(row, column)
        left, right = (ends[lag - steps : lag] for lag in (row, column))
        return block + np.hstack([*left * self._signs]) @ np.hstack([*right]).T


@dataclass(frozen=True)
class TermProducts:
    """Products of the terms `A^j x[k - i]`, from which the residuals under any c follow."""

    products: Floats  # (node, term, term): means over time, in the order of `all_terms`

    @classmethod
    def from_upper(cls, products: Floats) -> Self:
        return cls(np.triu(products) + np.triu(products, 1).swapaxes(1, 2))

    @classmethod
    def of_self_loops(cls, own: Floats, loops: Floats) -> Self:
        """Take a diagonal A, and each node's (lag 0..M, lag 0..M) products with its own past."""
        lag, power = all_terms(own.shape[1] - 1)
        factors = loops[:, None] ** power
        return cls(own[:, lag[:, None], lag] * factors[:, :, None] * factors[:, None])

    def mean_squares(self, c: Floats) -> Floats:
        """Return each node's mean squared residual."""
        lag, power = all_terms(len(c))
        return self._mean_squares(np.append(1.0, -c[lag[1:] - 1, power[1:]]))

    def signal_rms(self, c: Floats) -> Floats:
        """Return each node's root mean square in H, the prediction being `U + A H`."""
        lag, power = all_terms(len(c))
        raised = np.pad(c, ((1, 0), (0, 1)))[lag, power + 1]
        return np.sqrt(self._mean_squares(raised))

    def _mean_squares(self, combination: Floats) -> Floats:
        return np.maximum(self.products @ combination @ combination, 0.0)


def own_past_weights(own: Floats) -> Floats:
    """Return each node's autoregression, from (node, lag 0..M, lag 0..M) products."""
    ridge = (JITTER * own[:, 1:2, 1:2] + TINY) * np.eye(own.shape[1] - 1)
    return np.linalg.solve(own[:, 1:, 1:] + ridge, own[:, 1:, :1])[:, :, 0]


def own_past_errors(own: Floats) -> Floats:
    """Return what each node's autoregression leaves, from (node, lag 0..M, lag 0..M) products."""
    weights = own_past_weights(own)[:, :, None]
    return np.maximum(own[:, 0, 0] - (own[:, :1, 1:] @ weights).ravel(), 0.0)


@kernel
def add_node_products(products: Floats, top: int, left: int, these: Floats, those: Floats) -> None:
    """Add `these[a, n] @ those[b, n]` to `products[n, top + a, left + b]`."""
    for node in range(len(products)):
        for a in range(len(these)):
            this = these[a, node]
            for b in range(len(those)):
                that, total = those[b, node], 0.0
                for k in range(this.size):
                    total += this[k] * that[k]
                products[node, top + a, left + b] += total


def _with_targets(
    moments: Floats, members: Members, cross: Floats, power: Floats, targets: Ints
) -> Floats:
    """Fill in the last row and column of each row's moments."""
    products = cross[targets[members.rows], members.indices]
    _fill_borders(moments, members.indptr, products, power[targets])
    return moments


@kernel
def _fill_borders(moments: Floats, indptr: Ints, products: Floats, powers: Floats) -> None:
    for row in range(len(powers)):
        own, moments = next_square(moments, indptr, row)
        size = len(own) - 1
        for a in range(size):
            own[size, a] = own[a, size] = products[indptr[row] + a]
        own[size, size] = powers[row]


@kernel
def _gram_blocks(gram: Floats, members: Members, moments: Floats) -> None:
    """Copy each row's block. Reads miss the cache, so take half, from four rows at once."""
    for row in range(len(members.indptr) - 1):
        block, moments = next_square(moments, members.indptr, row)
        own, last = members.indices[members.indptr[row] :], len(block) - 2
        for top in range(0, last + 1, 4):
            a, b, c, d = top, min(top + 1, last), min(top + 2, last), min(top + 3, last)
            p, q, r, s = gram[own[a]], gram[own[b]], gram[own[c]], gram[own[d]]
            for k in range(d + 1):
                j = np.uint64(own[k])
                block[a, k], block[b, k], block[c, k], block[d, k] = p[j], q[j], r[j], s[j]
            for k in range(top):
                block[k, a], block[k, b] = block[a, k], block[b, k]
                block[k, c], block[k, d] = block[c, k], block[d, k]


@kernel
def _toeplitz_blocks(products: Floats, ends: Floats, members: Members, moments: Floats) -> None:
    indptr = members.indptr
    for row in range(len(indptr) - 1):
        block, moments = next_square(moments, indptr, row)
        _toeplitz_block(products, ends, members.indices[indptr[row] : indptr[row + 1]], block)


@subkernel
def _toeplitz_block(products: Floats, ends: Floats, members: Ints, block: Floats) -> None:
    """Fill in the mean products of sorted regressors.

    Two whose sources are also members one lag sooner differ from those by one step at each end.
    """
    count, size, place, width = len(members), products.shape[1], 0, np.uint64(ends.shape[1])
    lags, sources, sooner = (
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
    )
    # Each member's values at the ends, a step after another; and those again, negative at a stop.
    values = np.empty((count, len(ends) // size * ends.shape[1]))
    signed = np.empty(values.shape[1])
    for a in range(count):
        lags[a], sources[a] = divmod(members[a], size)
        for step in range(lags[a] + 1):
            for end in range(ends.shape[1]):
                at, value = step * ends.shape[1] + end, ends[members[a] - step * size, end]
                values[a, at], signed[at] = value, -value if end % 2 else value
        while members[place] < members[a] - size:
            place += 1
        sooner[a] = place if members[place] == members[a] - size else -1
        for b in range(a + 1):
            if sooner[a] >= 0 and sooner[b] >= 0:
                total, steps = block[sooner[a], sooner[b]], 1
            else:
                total, steps = products[lags[a] - lags[b], sources[a], sources[b]], lags[b] + 1
            for k in range(np.uint64(steps) * width):
                total += signed[k] * values[b, k]
            block[a, b] = block[b, a] = total
