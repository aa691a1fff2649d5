"""Binary labelling of a grid by a minimum cut. Only this module uses PyMaxflow, on the CPU.

The energy is `sum_p unary[p] x[p] + sum_d sum_p weights[d, p] [x[p] != x[p + e_d]]`. Every axis
wraps around; to open one, give its last edges a weight of 0.
"""

from typing import NamedTuple

import maxflow
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_COARSEST = 2048  # free pixels that are solved exactly; more is slower, and fewer misses thin paths
_NODE_BYTES, _EDGE_BYTES = 64, 64  # in PyMaxflow's graph, with its list of orphans

Mask = NDArray[np.bool_]


class _Problem(NamedTuple):
    """The energy's finite terms, and the pixels that are not fixed by an infinite one."""

    unary: NDArray[np.floating]
    weights: NDArray[np.floating]
    free: Mask


def minimum_cut(unary: Tensor, weights: Tensor, band: int | None = None) -> Tensor:
    """The bool `x` `(*grid)` of least energy, on the device of `unary`.

    `unary` `(*grid)` is `inf` where `x` must be 0 and `-inf` where it must be 1. `weights`
    `(D, *grid)` are finite and at least 0. With a `band`, the cut is found on a coarse grid and
    refined level by level, within that many pixels of the coarser cut (a banded multilevel cut).
    That is much faster and nearly as good, and never worse than leaving every free pixel at 0.

    Any axes before the last `D` are a batch. Its items cross to the CPU in one transfer.
    """
    packed = torch.cat([unary[None], weights]).cpu().numpy()
    costs, edges = packed[0], packed[1:]
    # PyMaxflow checks nothing, and can hang on such values.
    if np.isnan(costs).any() or not (edges.min() >= 0 and np.isfinite(edges.max())):
        raise ValueError("a cut's costs hold NaN or overflow; scale the inputs down")
    x = np.empty(costs.shape, dtype=bool)
    for item in np.ndindex(costs.shape[: -len(edges)]):
        x[item] = _cut(costs[item], edges[:, *item], band)
    return torch.from_numpy(x).to(unary.device)


def _cut(costs: NDArray[np.floating], edges: NDArray[np.floating], band: int | None) -> Mask:
    zero, one = costs == np.inf, costs == -np.inf
    free = ~(zero | one)
    problem = _Problem(np.where(free, costs, 0), edges, free)
    if band is None:
        return _solve(problem, one, free)
    problem, touches_0, touches_1 = _without_fixed(problem, zero, one)
    x = _coarse_to_fine(problem, touches_0, touches_1, band)
    return x | one if _energy(problem, x) < 0 else one


def _energy(problem: _Problem, x: Mask) -> float:
    cut = (w[x != np.roll(x, -1, axis)] for axis, w in enumerate(problem.weights))
    return float(problem.unary[x].sum(dtype=float) + sum(w.sum(dtype=float) for w in cut))


def _solve(problem: _Problem, x: Mask, free: Mask) -> Mask:
    """`x` with its `free` pixels set optimally. Their edges to fixed pixels become unary costs."""
    nodes = np.flatnonzero(free)
    if not len(nodes):
        return x
    ids = np.arange(len(nodes), dtype=np.int32)
    node_of = np.full(x.size, -1, dtype=np.int32)
    node_of[nodes] = ids
    flat = x.flatten()
    unary = problem.unary.ravel()[nodes].astype(float)
    graph = _graph(len(nodes), len(nodes) * x.ndim)
    for axis, place in enumerate(np.unravel_index(nodes, x.shape)):
        side, stride = x.shape[axis], int(np.prod(x.shape[axis + 1 :]))
        if side == 1:
            continue
        weights = problem.weights[axis].ravel()
        after = nodes + np.where(place == side - 1, stride - side * stride, stride)
        before = nodes - np.where(place == 0, stride - side * stride, stride)
        ahead, partner = weights[nodes], node_of[after]
        unary += np.where(flat[after], -ahead, ahead) * (partner < 0)
        unary += np.where(flat[before], -1, 1) * weights[before] * (node_of[before] < 0)
        linked = (partner >= 0) & (ahead > 0)
        capacity = ahead[linked].astype(float)
        if len(capacity):
            graph.add_edges(ids[linked], partner[linked], capacity, capacity)
    graph.add_grid_tedges(ids, np.maximum(unary, 0), np.maximum(-unary, 0))
    graph.maxflow()
    flat[nodes] = graph.get_grid_segments(ids)
    return flat.reshape(x.shape)


def _graph(nodes: int, edges: int) -> maxflow.GraphFloat:
    """An empty graph. PyMaxflow ends the process if it cannot allocate, so numpy tries first."""
    try:
        np.empty(_NODE_BYTES * nodes + _EDGE_BYTES * edges, np.uint8)
    except MemoryError:
        raise MemoryError(f"not enough memory for a cut through {nodes} pixels") from None
    graph = maxflow.GraphFloat(nodes, edges)
    graph.add_nodes(nodes)
    return graph


def _without_fixed(problem: _Problem, zero: Mask, one: Mask) -> tuple[_Problem, Mask, Mask]:
    """The problem on the free pixels alone, and which of them touch a fixed 0 and a fixed 1.

    Edges to fixed pixels become unary costs, so that even a thin fixed line survives coarsening.
    """
    free, pull = problem.free, zero.astype(np.float32) - one
    unary, weights = problem.unary.copy(), problem.weights.copy()
    touches_0, touches_1 = np.zeros_like(free), np.zeros_like(free)
    for axis, edges in enumerate(weights):
        for force in (edges * np.roll(pull, -1, axis), np.roll(edges * pull, 1, axis)):
            unary += force
            touches_0 |= force > 0
            touches_1 |= force < 0
        edges *= free & np.roll(free, -1, axis)
    return _Problem(unary * free, weights, free), touches_0 & free, touches_1 & free


def _coarse_to_fine(problem: _Problem, touches_0: Mask, touches_1: Mask, band: int) -> Mask:
    """Solve at half the resolution, and then again in a band around that answer's cut."""
    free = problem.free
    if np.count_nonzero(free) <= _COARSEST:
        return _solve(problem, np.zeros_like(free), free)
    weights = np.stack([_halve(w, crossing=axis) for axis, w in enumerate(problem.weights)])
    touches_0, touches_1 = _halve(touches_0), _halve(touches_1)
    coarse = _Problem(_halve(problem.unary), weights, _halve(free))
    x = _coarse_to_fine(coarse, touches_0, touches_1, band)
    # The cut also runs wherever a pixel disagrees with a fixed neighbor.
    near = np.where(x, touches_0, touches_1)
    for axis in range(x.ndim):
        edge = (x != np.roll(x, -1, axis)) & (weights[axis] > 0)
        near |= edge | np.roll(edge, 1, axis)
    for axis in range(x.ndim):
        for _ in range((band - 1) // 2):
            near = near | np.roll(near, 1, axis) | np.roll(near, -1, axis)
    return _solve(problem, _double(x, free.shape) & free, _double(near, free.shape) & free)


def _halve(values: NDArray, crossing: int | None = None) -> NDArray:
    """Sums over blocks of two pixels a side, but the lesser of the two along axis `crossing`."""
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        halved, second = along[::2].copy(order="K"), along[1::2]
        if axis == crossing:
            first = halved[: len(second)]
            # A finer cut can take the cheaper of two edges in a row. A weight of 0 is no edge.
            first[...] = np.where(first > 0, np.minimum(first, second), second)
        else:
            halved[: len(second)] += second
        values = np.moveaxis(halved, 0, axis)
    return values


def _double(values: Mask, shape: tuple[int, ...]) -> Mask:
    for axis in reversed(range(values.ndim)):
        values = values.repeat(2, axis)
    return values[tuple(map(slice, shape))]
