"""A result works as its texture does."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn
from torch.utils.data import default_collate
from torchvision.transforms import v2
from torchvision.utils import save_image

import torchtex as tt
from tests.helpers import blotches, noise, ramp, seeded

WEIGHTS = noise(2, 3, 3, 3)
USES = {
    "conv": lambda z: F.conv2d(z, WEIGHTS),
    "arithmetic": lambda z: 1 - z * 2 + z,
    "loss": lambda z: F.mse_loss(z, torch.zeros(z.shape, dtype=z.dtype, device=z.device)),
    "stack": lambda z: torch.stack([z, z]),
    "collate": lambda z: default_collate([z, z]),
    "index": lambda z: z[0] + z[:, 2:].sum() + len(z) + sum(z),
    "in place layer": lambda z: nn.Hardtanh(0.3, 0.6, inplace=True)(z),
    "normalize": v2.Normalize([0.5] * 3, [0.2] * 3),
    "resize": v2.Resize(9),
    "our loss": lambda z: tt.BidirectionalLoss()(z, blotches()),
    "neighborhoods": tt.Neighborhoods(3),
    "ssd": lambda z: tt.SSD()(blotches(), z),
    "target": lambda z: tt.TextureOptimization()(z * 1, z * 1, z, generator=seeded()).texture,
}


@pytest.fixture(scope="module")
def source():
    return blotches().requires_grad_()


@pytest.fixture(scope="module")
def z(source):
    return tt.InverseSynthesis(16, iterations=0)(source, ramp(32, 40))


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_it_gives_what_its_texture_gives(source, z, use):
    before = z.texture.detach().clone()
    found, expected = use(z), use(z.texture.clone())
    assert type(found) is torch.Tensor
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(y.sum(), source, retain_graph=True) for y in (found, expected))
    )
    assert torch.equal(z, before)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32], ids=str)
def test_conversions_and_files(dtype, tmp_path):
    image = v2.functional.to_dtype(blotches(), dtype, scale=True)
    y = tt.GraphcutSynthesis(20)(image)
    for same in (y, pickle.loads(pickle.dumps(y)), copy.deepcopy(y), y.cpu(), y.detach()):
        assert torch.equal(same.coords, y.coords)
        assert np.array_equal(np.asarray(same), y.texture.numpy())
        assert same.as_subclass(torch.Tensor).shape == y.shape
    for use in (v2.ToDtype(torch.float64, scale=True), tt.estimate_control):
        assert torch.equal(use(y), use(y.texture))
    assert y.to(torch.float64).dtype == (torch.float64 if dtype.is_floating_point else dtype)
    tt.io.write_image(y, tmp_path / "y.tif")
    assert np.array_equal(tt.io.read_image(tmp_path / "y.tif"), y)
    assert Image.open(io.BytesIO(y._repr_png_())).size == (20, 20)


def test_torchvision_saves_it(z, tmp_path):
    save_image(z, tmp_path / "z.png")
    assert (tt.io.read_image(tmp_path / "z.png") / 255 - z).abs().max() < 0.01


def test_it_cannot_go_stale(z):
    for change in (lambda: z.mul_(2), lambda: z.__setitem__(0, 1), lambda: torch.neg(z, out=z)):
        with pytest.raises(TypeError, match=r"\.clone\(\)"):
            change()
    doubled = z
    doubled *= 2
    assert type(doubled) is type(z.to(torch.uint8)) is torch.Tensor
    assert torch.equal(doubled, 2 * z.texture)


def test_it_is_still_an_object_among_others(z):
    assert z
    assert [z.detach(), None, z].index(z) == 2
    assert f"{z}" == repr(z)
    assert (z == z.texture).all()
    assert z in {z}


def test_items_of_a_batch_are_whole_results(tmp_path):
    images = torch.stack([blotches(seed=n) for n in range(3)])
    batch = tt.InverseSynthesis(12, iterations=0, oriented=True, refinements=0)(
        images, ramp(32, 40)
    )
    batch = batch.carry({"height": images[:, :1]})
    blended = tt.GraphcutSynthesis(48, blend="feather")(images)
    assert len(batch) == 3
    assert torch.equal(batch[1:][-1].coords, batch.coords[2])
    for image, z, y in zip(images, batch, blended, strict=True):
        z.save(tmp_path / "z.safetensors")
        assert len(z.export(tmp_path)) == 3
        loaded = tt.load_compaction(tmp_path / "z.safetensors")
        assert loaded.orientation.shape == (32, 40)
        for each in (loaded, y):
            torch.testing.assert_close(each.apply(image), each.texture)
    assert type(batch[0, 0]) is torch.Tensor


@pytest.mark.filterwarnings("ignore")
def test_the_compiler_stays_out_of_the_solver():
    graphs = []

    def backend(graph, _):
        graphs.append(len(graph.graph.nodes))
        return graph

    model = nn.Sequential(
        nn.Conv2d(3, 3, 1), tt.InverseSynthesis(12, iterations=1), nn.Conv2d(3, 1, 3)
    )
    compiled, x = torch.compile(lambda x: model(x * 2).sum(), backend=backend), blotches()[None]
    with torch.random.fork_rng(devices=[]):
        found, expected = (
            torch.manual_seed(0) and f(x) for f in (compiled, lambda x: model(x * 2).sum())
        )
    torch.testing.assert_close(found, expected)
    assert torch.autograd.grad(found, model[0].weight)[0].abs().sum() > 0
    assert 0 < sum(graphs) < 40
