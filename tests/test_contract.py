"""What every synthesizer promises."""

import dataclasses
import pickle
import random

import numpy as np
import pytest
import torch

import torchtex as tt
from tests.helpers import DEVICES, blotches, noise, ramp, seeded


@dataclasses.dataclass
class Run:
    """A module, called the same way as the others."""

    module: torch.nn.Module
    guided: bool = False
    copies: bool = True
    waits: int = 40

    def __call__(self, source, control=None, unit=1.0, **options):
        if isinstance(self.module, tt.DetailSynthesis):
            small = (SMALL * unit).to(source.device if torch.is_tensor(source) else "cpu")
            return self.module(source, small, control=control, **options)
        if isinstance(self.module, tt.TextureMixture):
            return self.module(source, control=control, **options)
        if isinstance(self.module, tt.ConstrainedSynthesis) and control is None:
            options["target_control"] = PICTURE
        if self.guided and control is not None:
            first = control[0] if isinstance(control, list) else control
            options["target_control"] = first[..., :20, :26].flip(-1).nan_to_num(0.5)
        return self.module(source, control, **options)


SIZE = (20, 26)
SMALL, PICTURE = blotches(1, 10, 13), blotches(3, *SIZE)
SYNTHESIZERS = [
    pytest.param(Run(tt.InverseSynthesis(SIZE, iterations=1)), id="inverse"),
    pytest.param(
        Run(tt.InverseSynthesis(SIZE, iterations=1, solver="basic"), copies=False), id="basic"
    ),
    pytest.param(Run(tt.TextureOptimization(SIZE, iterations=1)), id="unguided"),
    pytest.param(Run(tt.TextureOptimization(SIZE, iterations=1), guided=True), id="guided"),
    pytest.param(Run(tt.ParallelSynthesis(SIZE, neighborhood=8), guided=True), id="parallel"),
    pytest.param(Run(tt.GraphcutSynthesis(SIZE, patch_size=12), waits=400), id="graphcut"),
    pytest.param(
        Run(tt.GraphcutSynthesis(SIZE, tileable=True, mirror=True, rotations=(0, 90)), waits=400),
        id="graphcut tile",
    ),
    pytest.param(
        Run(tt.ConstrainedSynthesis(SIZE, iterations=1), guided=True, waits=150), id="constrained"
    ),
    pytest.param(Run(tt.DetailSynthesis(2, iterations=1), waits=150), id="detail"),
    pytest.param(Run(tt.TextureMixture(SIZE)), id="mixture"),
]
pytestmark = pytest.mark.parametrize("run", SYNTHESIZERS)


def same(a, b):
    return a.dtype == b.dtype and torch.equal(a.double(), b.double())


@pytest.mark.parametrize("device", DEVICES)
def test_fields(run, device):
    image, control = blotches().to(device), ramp(32, 40).to(device)
    y = run(image, control)
    assert (y.texture.shape, y.control.shape) == ((3, *SIZE), (1, *SIZE))
    assert (y.coords.shape, y.source_index.shape) == ((2, *SIZE), SIZE)
    assert y.coords.dtype == y.source_index.dtype == torch.int64
    assert y.texture.device == y.coords.device == y.energy.device == image.device
    assert y.energy.shape == y.energy_level.shape == (len(y.energy),)
    assert y.energy.isfinite().all()
    assert torch.equal(y.apply(image), image[:, y.coords[0], y.coords[1]])
    assert torch.equal(y.apply(image), y.texture) == run.copies
    assert torch.equal(y.apply(control), y.control) == run.copies
    assert run(image).control is None


@pytest.mark.parametrize(
    "dtype", [torch.uint8, torch.uint16, torch.half, torch.bfloat16, torch.float64], ids=str
)
def test_dtypes_come_back(run, dtype):
    scale = 1 if dtype.is_floating_point else torch.iinfo(dtype).max
    image = (blotches().double() * scale).to(dtype)
    with torch.autocast("cpu"):
        y = run(image, ramp(32, 40).half())
    assert y.texture.dtype == dtype
    assert same(y.apply(image), image.double()[:, y.coords[0], y.coords[1]].to(dtype))
    assert same(y.apply(image), y.texture) == run.copies


@pytest.mark.parametrize("shape", [(1, 8, 8), (2, 37, 53), (4, 9, 200), (20, 17, 12)], ids=str)
def test_any_shape(run, shape):
    image = blotches(*shape)
    y = run(image)
    assert y.texture.shape == (shape[0], *SIZE)
    assert torch.equal(y.apply(image), image[:, y.coords[0], y.coords[1]])


def test_layout_range_and_mode_change_nothing(run):
    image, control = blotches(), ramp(32, 40)

    def coords(source=image, guide=control, unit=1.0):
        return run(source, guide, unit, generator=seeded()).coords

    expected = coords()
    assert torch.equal(coords(image.permute(2, 1, 0).contiguous().permute(2, 1, 0)), expected)
    assert torch.equal(coords(image * 2.0**80, control * 2.0**-70, 2.0**80), expected)
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            assert torch.equal(coords(), expected)


def test_inputs_and_global_state_are_untouched(run, capfd):
    inputs = blotches(), ramp(32, 40), ramp(32, 40) > 0.1
    copies = [each.clone() for each in inputs]

    def state():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = state()
    run(inputs[0], inputs[1], source_mask=inputs[2], generator=seeded())
    assert state() == before
    assert all(map(torch.equal, inputs, copies))
    assert capfd.readouterr() == ("", "")


def test_seeds(run):
    image, control = blotches(), ramp(32, 40)
    first, again, other = (run(image, control, generator=seeded(s)).coords for s in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        assert torch.equal(run(image, control).coords, first)


def test_a_batch_is_its_items_in_order(run):
    images, control = torch.stack([blotches(seed=1), blotches(seed=2)]), ramp(32, 40)[0]
    batch, generator = run(images, control, generator=seeded()), seeded()
    assert batch.control.shape == (2, 1, *SIZE)
    for number, image in enumerate(images):
        alone = run(image, control, generator=generator)
        for field in ("texture", "coords", "source_index", "energy", "energy_level"):
            assert torch.equal(getattr(batch, field)[number], getattr(alone, field))
    assert run(images[:1]).texture.shape == (1, 3, *SIZE)


def test_several_sources(run):
    sources = [blotches(3, 32, 40), blotches(1, 24, 19, seed=1) / 2]
    y = run(sources, [ramp(32, 40), ramp(24, 19)], generator=seeded())
    copied = y.apply(sources)
    for number, source in enumerate(sources):
        rows, columns = y.coords[:, y.source_index == number]
        assert torch.equal(
            copied[:, y.source_index == number], source[:, rows, columns].expand(3, -1)
        )
    assert torch.equal(copied, y.texture) == run.copies


def test_masked_pixels_have_no_influence(run):
    mask = torch.ones(32, 40, dtype=torch.bool)
    mask[9:20, 12:30] = False
    results = [
        run(blotches().where(mask, junk), ramp(32, 40), source_mask=mask, generator=seeded())
        for junk in (torch.nan, 1e6)
    ]
    assert results[0].apply(mask).all()
    assert torch.equal(results[0].texture, results[1].texture)


def test_gradients_reach_the_source(run):
    image = blotches().double().requires_grad_()
    y = run(image, ramp(32, 40), generator=seeded())
    weights = noise(*y.texture.shape, dtype=torch.float64)
    (gradient,) = torch.autograd.grad((y.texture * weights).sum(), image)
    # The texture is linear in the source, and each of its pixels has a total weight of 1.
    torch.testing.assert_close((gradient * image).sum(), (y.texture * weights).sum())
    torch.testing.assert_close(gradient.sum(), weights.sum())


def test_gradcheck_with_the_coordinates_held(run):
    y = run(blotches(1, 12, 14).double(), generator=seeded())
    assert torch.autograd.gradcheck(
        y.apply, noise(1, 12, 14).double().requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize(
    "image",
    [torch.zeros(3, 24, 24), torch.full((1, 24, 24), 0.3), torch.arange(625.0).view(1, 25, 25) % 2],
)
def test_flat_images_and_ties(run, image):
    y = run(image, torch.zeros(image.shape[1:]) if not run.guided else None)
    assert y.energy.isfinite().all()
    assert image.min() - 1e-5 <= y.texture.min() <= y.texture.max() <= image.max() + 1e-5


def test_results_are_values(run):
    y = run(blotches().requires_grad_(), ramp(32, 40) > 0.5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        y.texture = None
    assert torch.equal(pickle.loads(pickle.dumps(y.detach())).coords, y.coords)
    moved = y.to("cpu", torch.float64)
    assert type(moved) is type(y)
    assert [t.dtype for t in (moved.texture, moved.coords, moved.control)] == [
        torch.float64,
        torch.int64,
        torch.bool,
    ]
    assert y.to("meta").coords.is_meta


def test_progress_rises_to_one(run):
    seen = []
    run(torch.stack([blotches()] * 2), progress=seen.append)
    assert seen == sorted(seen)
    assert seen[0] < 0.5
    assert seen[-1] == 1


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ([blotches().numpy()], {}, TypeError, "source must be a tensor"),
        ([blotches()[0]], {}, ValueError, r"source must be .* \(32, 40\)"),
        ([[]], {}, ValueError, "empty list"),
        ([torch.zeros(3, 0, 9)], {}, ValueError, "source is empty"),
        ([blotches(3, 1, 1)], {}, ValueError, r"source.*1 x 1"),
        ([blotches() / (ramp(32, 40) > 0)], {}, ValueError, "source holds NaN or infinity"),
        ([blotches(), ramp(32, 40) / 0], {}, ValueError, "control holds NaN"),
        ([blotches(), ramp(32, 41)], {}, ValueError, "control is 32 x 41.* 32 x 40"),
        ([blotches(), ramp(31, 40)], {}, ValueError, "control is 31 x 40.* 32 x 40"),
        ([[blotches()] * 2, ramp(32, 40)], {}, ValueError, "1 maps for 2 sources"),
        ([[blotches(), blotches(2)]], {}, ValueError, r"\[3, 2\] channels"),
        ([[blotches(), blotches().double()]], {}, TypeError, "dtypes"),
        ([noise(2, 3, 32, 40), noise(3, 1, 32, 40)], {}, ValueError, r"batches of \[2, 3\]"),
        ([blotches()], {"source_mask": torch.zeros(32, 40)}, ValueError, "source_mask"),
        ([blotches()], {"source_mask": ramp(32, 40) > 0.95}, ValueError, "source_mask"),
        ([blotches()], {"generator": 3}, TypeError, "generator"),
    ],
)
def test_bad_input(run, arguments, options, error, message):
    with pytest.raises(error, match=message):
        run(*arguments, **options)


@pytest.mark.parametrize(
    ("size", "error"),
    [
        (0, ValueError),
        (-1, ValueError),
        (2.5, TypeError),
        ((4, 5, 6), ValueError),
        (10**5, ValueError),
    ],
)
def test_bad_size(run, size, error):
    if not hasattr(run.module, "size"):
        pytest.skip("its input sets the size")
    with pytest.raises(error, match="size"):
        type(run.module)(size=size)


@pytest.mark.parametrize("size", [1, (3, 50), (41, 7), (45, 37)], ids=str)
def test_any_size(run, size):
    if not hasattr(run.module, "size"):
        pytest.skip("its input sets the size")
    module = pickle.loads(pickle.dumps(run.module))
    module.size = type(module)(size=size).size
    image = blotches()
    target = [None, noise(*module.size)] if isinstance(module, tt.ConstrainedSynthesis) else []
    y = module(image, *target)
    assert y.texture.shape[1:] == module.size
    assert torch.equal(y.apply(image), image[:, y.coords[0], y.coords[1]])
