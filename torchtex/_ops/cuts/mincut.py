"""Binary labelling of a grid by a minimum cut. Only this module uses PyMaxflow, on the CPU.

The energy is `sum_p unary[p] x[p] + sum_d sum_p weights[d, p] [x[p] != x[p + e_d]]`. Every axis
wraps around; to open one, give its last edges a weight of 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import maxflow
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_COARSEST = 2048  # free pixels that are solved exactly; more is slower, and fewer misses thin paths
_THINNEST = 2.5  # bands; free pixels that lie this thin are solved exactly, as a band saves little
_TOGETHER = 2**16  # pixels of small grids in one graph; more needs fewer calls, but more cache
_NODE_BYTES, _EDGE_BYTES = 64, 64  # in PyMaxflow's graph, with its list of orphans
_TOUCHES_0, _TOUCHES_1 = 1, 2  # flags for a free pixel that has a fixed neighbor of that label

Mask = NDArray[np.bool_]
Costs = NDArray[np.floating]
Places = NDArray[np.intp]


class _Problem(NamedTuple):
    """A batch's costs, and the pixels that no infinite cost fixes. Each array is `(B, *grid)`."""

    unary: Costs
    weights: Sequence[Costs]
    free: Mask


def minimum_cut(
    unary: Tensor, weights: Tensor | Sequence[Tensor], band: int | None = None
) -> Tensor:
    """The bool `x` `(*grid)` of least energy, on the device of `unary`.

    `unary` `(*grid)` is `inf` where `x` must be 0 and `-inf` where it must be 1. `weights`
    `(D, *grid)` are finite and at least 0. With a `band`, the cut is found on a coarse grid and
    refined level by level, within that many pixels of the coarser cut (a banded multilevel cut).
    That is much faster and nearly as good, and never worse than leaving every free pixel at 0.

    Any axes before the last `D` are a batch. Its items cross to the CPU in one transfer, and each
    gets the cut that it would get alone.
    """
    grid = unary.shape[-len(weights) :]
    packed = torch.stack([unary, *weights]).contiguous().cpu().numpy()
    packed = packed.reshape(1 + len(grid), -1, *grid)
    # PyMaxflow checks nothing, and can hang on such values.
    if np.isnan(packed[0].min()) or not (packed[1:].min() >= 0 and packed[1:].max() < np.inf):
        raise ValueError("a cut's costs hold NaN or overflow; scale the inputs down")
    x, count = np.empty(packed.shape[1:], dtype=bool), max(_TOGETHER // math.prod(grid), 1)
    for first in range(0, len(x), count):
        costs, *edges = packed[:, first : first + count]
        x[first : first + count] = _cut(_Problem(costs, edges, np.isfinite(costs)), band)
    return torch.from_numpy(x.reshape(unary.shape)).to(unary.device)


def _cut(problem: _Problem, band: int | None) -> Mask:
    """The labels `(B, *grid)`. It overwrites the problem's costs."""
    one = problem.unary == -np.inf
    if band is None or not (large := _worth_coarsening(problem.free, band)).any():
        return _solve(problem, one, problem.free)
    x = _coarse_to_fine(problem, _detach_fixed(problem, one), large, band)
    for item in np.flatnonzero(large).tolist():
        if _energy(problem, x, item) >= 0:
            x[item] = False
    return x | one


def _energy(problem: _Problem, x: Mask, item: int) -> float:
    own = x[item]
    cut = (w[item][own != _rolled(own, -1, axis)] for axis, w in enumerate(problem.weights))
    return float(problem.unary[item][own].sum(dtype=float) + sum(w.sum(dtype=float) for w in cut))


def _solve(problem: _Problem, x: Mask, free: Mask) -> Mask:
    """`x` with its `free` pixels set optimally. Their edges to fixed pixels become unary costs."""
    nodes = np.flatnonzero(free)
    if not len(nodes):
        return x
    ids = np.arange(len(nodes), dtype=np.int32)
    node_of = np.empty(x.size, dtype=np.int32)  # it is read only at the nodes
    node_of[nodes] = ids
    # A fixed 0 adds an edge's weight to the cost of a 1 beside it, and a fixed 1 subtracts it.
    pull = 1 - 2 * x.view(np.int8).ravel()
    pull[nodes] = 0
    unary = problem.unary.take(nodes).astype(float)
    graph = _graph(len(nodes), len(nodes) * len(problem.weights))
    for axis, weights in enumerate(problem.weights, 1):
        if x.shape[axis] == 1:
            continue
        before, after = _neighbors(nodes, weights, axis)
        ahead, pull_ahead = weights.take(nodes), pull.take(after, mode="wrap")
        unary += ahead * pull_ahead
        unary += weights.take(before) * pull.take(before)
        linked = np.flatnonzero((pull_ahead == 0) & (ahead > 0))
        if len(linked):
            capacity = ahead.take(linked).astype(float)
            graph.add_edges(ids.take(linked), node_of.take(after.take(linked)), capacity, capacity)
    graph.add_grid_tedges(ids, np.maximum(unary, 0), np.maximum(-unary, 0))
    graph.maxflow()
    flat = x.flatten()
    flat[nodes] = graph.get_grid_segments(ids)
    return flat.reshape(x.shape)


def _neighbors(places: Places, weights: Costs, axis: int) -> tuple[Places, Places]:
    """The flat places before and after on an axis. Across an open border they are arbitrary."""
    side, stride = weights.shape[axis], math.prod(weights.shape[axis + 1 :])
    before, after = places - stride, places + stride
    if weights[_along(axis, -1)].any():
        position = places // stride % side
        before[position == 0] += side * stride
        after[position == side - 1] -= side * stride
    return before, after


def _graph(nodes: int, edges: int) -> maxflow.GraphFloat:
    """An empty graph. PyMaxflow ends the process if it cannot allocate, so numpy tries first."""
    try:
        np.empty(_NODE_BYTES * nodes + _EDGE_BYTES * edges, np.uint8)
    except MemoryError:
        raise MemoryError(f"not enough memory for a cut through {nodes} pixels") from None
    graph = maxflow.GraphFloat(nodes, edges)
    graph.add_nodes(nodes)
    return graph


def _worth_coarsening(free: Mask, band: int) -> Mask:
    """`(B,)`: whether an item's free pixels are many, and lie much thicker than the band."""

    def is_large(own: Mask) -> bool:
        count = np.count_nonzero(own)
        shadows = (np.count_nonzero(own.any(axis)) for axis in range(own.ndim))
        return bool(count > _COARSEST and count > _THINNEST * band * max(shadows))

    return np.array([is_large(own) for own in free])


def _detach_fixed(problem: _Problem, one: Mask) -> NDArray[np.uint8]:
    """Remove the fixed pixels from the problem, in place, and flag the free ones that touch them.

    Edges to fixed pixels become unary costs, so that even a thin fixed line survives coarsening.
    """
    free = problem.free
    np.copyto(problem.unary, 0, where=~free)
    unary, touches = problem.unary.reshape(-1), np.zeros(free.size, dtype=np.uint8)
    for axis, weights in enumerate(problem.weights, 1):
        free_ahead = _rolled(free, -1, axis)
        edges = np.flatnonzero(free != free_ahead)
        edges = edges[weights.take(edges) > 0]
        ends = _neighbors(edges, weights, axis)[1]
        for here, there in ((edges, ends), (ends, edges)):
            chosen = free.take(here)
            at, is_one, weight = here[chosen], one.take(there[chosen]), weights.take(edges[chosen])
            unary[at] += np.where(is_one, -weight, weight)
            touches[at] |= np.where(is_one, np.uint8(_TOUCHES_1), np.uint8(_TOUCHES_0))
        weights *= free & free_ahead
    return touches.reshape(free.shape)


def _coarse_to_fine(problem: _Problem, touches: NDArray[np.uint8], large: Mask, band: int) -> Mask:
    """Solve the `large` items at half the resolution, and then again in a band around that cut."""
    free = problem.free
    if not large.any():
        return _solve(problem, np.zeros_like(free), free)
    weights = [_halve(w, np.add, crossing=axis) for axis, w in enumerate(problem.weights, 1)]
    coarse = _Problem(_halve(problem.unary, np.add), weights, _halve(free, np.bitwise_or))
    coarse.free[~large] = False
    touches = _halve(touches, np.bitwise_or)
    x = _coarse_to_fine(coarse, touches, _worth_coarsening(coarse.free, band), band)
    # The cut also runs wherever a pixel disagrees with a fixed neighbor.
    near = touches & (_TOUCHES_1 - x.view(np.uint8)) > 0
    for axis, each in enumerate(weights, 1):
        edge = (x != _rolled(x, -1, axis)) & (each > 0)
        near |= edge | _rolled(edge, 1, axis)
    for axis, each in enumerate(weights, 1):
        for _ in range((band - 1) // 2):
            near = _grown(near, each, axis)
    near[~large] = True
    return _solve(problem, _double(x, free.shape) & free, _double(near, free.shape) & free)


def _grown(mask: Mask, weights: Costs, axis: int) -> Mask:
    """The mask with its neighbors on an axis, but for those across an open border."""
    grown, first, last = mask.copy(), _along(axis, 0), _along(axis, -1)
    grown[_along(axis, slice(1, None))] |= mask[_along(axis, slice(-1))]
    grown[_along(axis, slice(-1))] |= mask[_along(axis, slice(1, None))]
    joined = weights[last] > 0
    grown[first] |= mask[last] & joined
    grown[last] |= mask[first] & joined
    return grown


def _halve(values: NDArray, merge: np.ufunc, crossing: int | None = None) -> NDArray:
    """Merge blocks of two pixels a side, but take the lesser of the two along axis `crossing`."""
    for axis in range(1, values.ndim):
        side = values.shape[axis]
        first, second = (values[_along(axis, slice(at, side // 2 * 2, 2))] for at in (0, 1))
        if axis == crossing:
            # A finer cut can take the cheaper of two edges in a row. A weight of 0 is no edge.
            halved = np.minimum(first, second)
            np.copyto(halved, second, where=first == 0)
        else:
            halved = merge(first, second)
        if side % 2:
            halved = np.concatenate([halved, values[_along(axis, slice(-1, None))]], axis)
        values = halved
    return values


def _double(values: Mask, shape: tuple[int, ...]) -> Mask:
    # Doubling each byte of the last axis by a product is many times faster than `repeat`.
    values = (values * np.uint16(0x0101)).view(bool)
    for axis in range(1, values.ndim - 1):
        values = values.repeat(2, axis)
    return values[tuple(map(slice, shape))]


def _rolled(values: NDArray, shift: int, axis: int) -> NDArray:
    """`np.roll`, without its overhead."""
    ends = (slice(-shift, None), slice(-shift))
    return np.concatenate([values[_along(axis, each)] for each in ends], axis)


def _along(axis: int, index: int | slice) -> tuple[int | slice, ...]:
    return (*[slice(None)] * axis, index)
