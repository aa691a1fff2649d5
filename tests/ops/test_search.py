import pytest
import torch

import torchtex as tt
from tests.helpers import DEVICES, noise
from torchtex._ops.checks import tensors
from torchtex._ops.search import nearest as search


def exhaustive(queries, keys):
    return (queries[..., :, None, :] - keys[..., None, :, :]).square().sum(-1)


@pytest.fixture(autouse=True, params=[1500, 20_000])
def small_tiles(monkeypatch, request):
    monkeypatch.setattr(search, "_BLOCK", 4)
    monkeypatch.setattr(search, "_GROUP", 2)
    for module in (search, tensors):
        monkeypatch.setattr(module, "chunk_length", lambda each, _: max(request.param // each, 1))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("keys", "k"), [(1, 1), (7, 7), (100, 1), (96, 1), (96, 2), (100, 5), (97, 50), (33, 33)]
)
@pytest.mark.parametrize("offset", [0, 1000])
def test_equals_exhaustive_search(device, keys, k, offset):
    queries, keys = (
        noise(2, 77, 6).to(device) + offset,
        noise(2, keys, 6, seed=1).to(device) + offset,
    )
    distances, indices = tt.PatchSearch(k)(queries, keys)
    everything = exhaustive(queries, keys)
    torch.testing.assert_close(distances, everything.topk(k, largest=False).values)
    torch.testing.assert_close(distances, everything.gather(2, indices))


def test_ties_give_distinct_keys():
    distances, indices = tt.PatchSearch(20)(torch.zeros(3, 2), torch.zeros(45, 2))
    assert not distances.any()
    assert all(len(set(row)) == 20 and max(row) < 45 for row in indices.tolist())


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_any_range(scale):
    queries, keys = noise(9, 4), noise(50, 4, seed=1)
    found = tt.PatchSearch()(queries * scale, keys * scale).indices
    assert torch.equal(found[:, 0], exhaustive(queries, keys).argmin(1))


def test_gradients():
    inputs = [noise(n, 3, seed=n, dtype=torch.float64).requires_grad_() for n in (4, 11)]
    assert torch.autograd.gradcheck(lambda *x: tt.PatchSearch(2)(*x).distances, inputs)


def test_exact_under_autocast():
    queries, keys = noise(50, 8), noise(500, 8, seed=1)
    with torch.autocast("cpu"):
        found = tt.PatchSearch()(queries, keys).indices
    assert torch.equal(found[:, 0], exhaustive(queries, keys).argmin(1))


def test_penalty_and_groups():
    queries, keys = noise(21, 5), noise(90, 5, seed=1)
    penalty = search.Penalty(noise(21, 2, seed=2), noise(90, 2, seed=3))
    expected = exhaustive(queries, keys) + penalty.of_queries @ penalty.of_keys.T
    assert torch.equal(search.nearest(queries, keys, 1, penalty)[:, 0], expected.argmin(1))
    grouped = search.group_distances(keys.view(10, 9, 5), queries).T
    torch.testing.assert_close(grouped, exhaustive(queries, keys).view(21, 10, 9).amin(2))


@pytest.mark.parametrize(
    ("queries", "keys", "message"),
    [
        (noise(2, 3), noise(1, 3), "only 1 keys"),
        (noise(2, 3), noise(5, 4), "must agree"),
        (noise(2, 3) / 0, noise(5, 3), "queries holds NaN"),
    ],
)
def test_errors(queries, keys, message):
    with pytest.raises(ValueError, match=message):
        tt.PatchSearch(2)(queries, keys)
