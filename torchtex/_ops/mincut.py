"""Binary labelling of a grid by minimum cut: the only user of PyMaxflow, and the only CPU work.

The energy is `sum_p unary[p] x[p] + sum_d sum_p weights[d, p] [x[p] != x[p + e_d]]`. Every axis
wraps; one that should not has zero weights on its last edge.
"""

from typing import NamedTuple

import maxflow
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_SOLVED_WHOLE = 2048  # free nodes; below this, coarsening costs more than it saves


class _Problem(NamedTuple):
    unary: NDArray[np.floating]
    weights: NDArray[np.floating]
    zero: NDArray[np.bool_]
    one: NDArray[np.bool_]


def minimum_cut(unary: Tensor, weights: Tensor, band: int | None = None) -> Tensor:
    """The bool `x` `(*grid)` of least energy, on the device of `unary`.

    `unary` `(*grid)` is `inf` where `x` must be 0 and `-inf` where it must be 1. `weights`
    `(D, *grid)` are finite and at least 0. With `band`, the cut is found on ever coarser grids and
    refined within that many pixels: much faster, nearly as good, and never worse than setting only
    what must be set.
    """
    packed = torch.cat([unary[None], weights]).cpu().numpy()
    costs, edges = packed[0], packed[1:]
    # PyMaxflow checks nothing, and can hang on such values.
    if np.isnan(costs).any() or not (edges.min() >= 0 and np.isfinite(edges.max())):
        raise ValueError("a cut's costs hold NaN or overflow; scale the inputs down")
    zero, one = costs == np.inf, costs == -np.inf
    problem = _Problem(np.where(zero | one, 0, costs), edges, zero, one)
    x = _solve(problem, one, ~(zero | one)) if band is None else _coarse_to_fine(problem, band)
    if _energy(problem, x) > _energy(problem, one):
        x = one
    return torch.from_numpy(x).to(unary.device)


def _energy(problem: _Problem, x: NDArray[np.bool_]) -> float:
    cut = (w[x != np.roll(x, -1, axis)] for axis, w in enumerate(problem.weights))
    return float(problem.unary[x].sum(dtype=float) + sum(w.sum(dtype=float) for w in cut))


def _solve(problem: _Problem, x: NDArray[np.bool_], free: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """`x` with its `free` pixels set optimally; edges to the others become unary costs."""
    nodes = np.flatnonzero(free)
    if not len(nodes):
        return x
    ids = np.arange(len(nodes), dtype=np.int32)
    node_of = np.full(x.size, -1, dtype=np.int32)
    node_of[nodes] = ids
    flat = x.flatten()
    unary = problem.unary.ravel()[nodes].astype(float)
    graph = maxflow.GraphFloat(len(nodes), len(nodes) * x.ndim)
    graph.add_nodes(len(nodes))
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


def _coarse_to_fine(problem: _Problem, band: int) -> NDArray[np.bool_]:
    free = ~(problem.zero | problem.one)
    if np.count_nonzero(free) <= _SOLVED_WHOLE:
        return _solve(problem, problem.one, free)
    zero, one = _halve(problem.zero), _halve(problem.one)
    torn = zero & one
    weights = np.stack([_halve(w, crossing=axis) for axis, w in enumerate(problem.weights)])
    coarse = _Problem(_halve(problem.unary), weights, zero & ~torn, one & ~torn)
    x = _coarse_to_fine(coarse, band)
    near = torn.copy()
    for axis in range(x.ndim):
        edge = (x != np.roll(x, -1, axis)) & (weights[axis] > 0)
        near |= edge | np.roll(edge, 1, axis)
    for axis in range(x.ndim):
        for _ in range((band - 1) // 2):
            near = near | np.roll(near, 1, axis) | np.roll(near, -1, axis)
    x = _double(x, free.shape) & free | problem.one
    return _solve(problem, x, _double(near, free.shape) & free)


def _halve(values: NDArray, crossing: int | None = None) -> NDArray:
    """Sums over blocks of two a side; along axis `crossing`, one edge stands for both."""
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        halved, second = along[::2].copy(order="K"), along[1::2]
        if axis == crossing:
            first = halved[: len(second)]
            # The finer cut will find the cheaper of the two, if it is an edge at all.
            first[...] = np.where(first > 0, np.minimum(first, second), second)
        else:
            halved[: len(second)] += second
        values = np.moveaxis(halved, 0, axis)
    return values


def _double(values: NDArray[np.bool_], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    for axis in reversed(range(values.ndim)):
        values = values.repeat(2, axis)
    return values[tuple(map(slice, shape))]
