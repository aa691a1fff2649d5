import itertools
import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from torch.utils.data import DataLoader, Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

from benchmarks.simulated_device import DEVICE, SimulatedDevice, is_remote
from experiments.blending import smooth_fill, within_seam
from experiments.defects import connected_parts
from experiments.transfer import RandomDefectTransfer
from tests.helpers import noise, ramp, seeded
from torchtex._ops.images.morphology import dilate

UNCHANGED = {"count": (1, 1), "scale": (1, 1), "stretch": 1}
SOUND = 0.5 + 0.05 * noise(3, 48, 56)


def example(rows=slice(16, 24), columns=slice(14, 26)):
    """A surface with a defect that is a quarter as bright."""
    mask = torch.zeros(40, 40, dtype=torch.bool)
    mask[rows, columns] = True
    surface = 0.8 + 0.04 * noise(3, 40, 40, seed=1)
    return surface.where(~mask, surface / 4), mask


PHOTO, MASK = EXAMPLE = example()


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def test_the_mask_marks_just_the_defects_and_nothing_changes_beyond_their_margins():
    transform, given = RandomDefectTransfer([EXAMPLE], degrees=180, margin=3), SOUND.clone()
    for _ in range(8):
        image, region = transform(given)
        dark = image.mean(0) < 0.33  # halfway between the surface and the defect
        assert (type(region), region.dtype) == (tv_tensors.Mask, torch.bool)
        assert (dark != region).sum() <= 0.08 * region.sum() > 0
        beyond = ~dilate(region.as_subclass(torch.Tensor), 9)
        assert torch.equal(image[:, beyond], SOUND[:, beyond])
    assert torch.equal(given, SOUND)


def test_a_defect_takes_the_lighting_and_colour_of_its_new_place():
    lit = (0.2 + 0.7 * ramp(48, 96)) * torch.tensor([1, 0.8, 0.6]).view(3, 1, 1)
    transform = RandomDefectTransfer([(PHOTO[:1], MASK)], **UNCHANGED)
    for _ in range(6):
        image, region = transform(lit)
        black = -0.1 * lit.mean()
        expected = (0.205 + 0.078) / (0.82 + 0.078)  # each over the example's own black level
        assert region.sum() == MASK.sum()
        ratios = (image - black) / (lit - black)
        assert (ratios[:, region] / expected - 1).abs().max() < 0.15
        assert (ratios[:, ~region] - 1).abs().max() < 0.12


def test_the_unit_of_light_does_not_matter_but_its_zero_does():
    transform = RandomDefectTransfer([EXAMPLE])
    plain, _ = transform(SOUND)
    torch.manual_seed(0)
    torch.testing.assert_close(transform(255 * SOUND)[0] / 255, plain)
    with pytest.warns(UserWarning, match="before Normalize"):
        transform(SOUND - 0.53)


def test_a_nearly_black_channel_is_not_magnified():
    paint = torch.tensor([0.7, 0.1, 0.0]).view(3, 1, 1).expand(3, 40, 40)
    transform = RandomDefectTransfer([(paint.where(~MASK, 0.3), MASK)], **UNCHANGED)
    image, region = transform(paint + 0.05)
    assert (image[:, region] - 0.4).abs().max() < 0.2


def test_a_thin_line_stays_whole_when_it_shrinks():
    line = example(rows=slice(20, 21), columns=slice(8, 32))
    transform = RandomDefectTransfer([line], count=(1, 1), scale=(0.5, 0.6), degrees=180)
    for _ in range(10):
        region = transform(SOUND)[1].numpy()
        assert ndimage.label(region, np.ones((3, 3)))[1] == 1
        assert region.sum() >= 7


def test_a_crack_from_corner_to_corner_is_not_repeated():
    transform = RandomDefectTransfer([(PHOTO, torch.eye(40))], **UNCHANGED)
    assert 40 <= transform(torch.ones(3, 160, 160))[1].sum() < 45


def test_poses_span_their_settings():
    def sizes(**settings):
        transform = RandomDefectTransfer([EXAMPLE], **UNCHANGED | settings)
        regions = [transform(torch.ones(1, 80, 80))[1] for _ in range(12)]
        return torch.tensor([[x.any(1).sum(), x.any(0).sum(), x.sum()] for x in regions]).T

    assert sizes().unique(dim=1).tolist() == [[8], [12], [96]]
    assert sizes(scale=(2, 2))[2].sub(4 * 96).abs().max() < 50
    height, width, area = sizes(stretch=4)
    assert (height / width).min() < 0.4 < 1.1 < (height / width).max()
    height, width, area = sizes(degrees=180)
    assert (height > width).any()
    assert area.sub(96).abs().max() < 10


@pytest.mark.parametrize("degrees", [0, 180])
def test_a_defect_that_a_border_cuts_off_stays_on_one(degrees):
    transform = RandomDefectTransfer([example(rows=slice(32, 40))], degrees=degrees, **UNCHANGED)
    met = set()
    for _ in range(20):
        _, region = transform(SOUND)
        borders = region[0], region[-1], region[:, 0], region[:, -1]
        assert max(each.sum() for each in borders) >= 10
        assert 70 < region.sum() < 125
        met.add(int(np.argmax([each.sum() for each in borders])))
    assert met == ({0, 1, 2, 3} if degrees else {0, 1})


def test_a_band_across_its_image_crosses_a_wider_one():
    transform = RandomDefectTransfer([example(columns=slice(None))], **UNCHANGED)
    assert transform(torch.ones(3, 48, 80))[1].sum(0).tolist() == [8] * 80


def test_separate_defects_move_separately():
    mask = torch.zeros(40, 40)
    mask[5:8, 5:8], mask[28:32, 28:32] = 1, 2
    transform = RandomDefectTransfer([(PHOTO, 0 * mask), (PHOTO, mask)], **UNCHANGED)
    assert {int(transform(SOUND)[1].sum()) for _ in range(10)} == {9, 16}


def test_defects_stay_in_the_foreground():
    foreground = tv_tensors.Mask(ramp(48, 56).reshape(48, 56) > 0.8)
    for _ in range(4):
        image, _, region = RandomDefectTransfer([EXAMPLE], foreground=True)(SOUND, foreground)
        assert region.any()
        assert not (region & ~foreground).any()
        assert torch.equal(image[:, ~foreground], SOUND[:, ~foreground])
    foreground[[0, -1]] = False
    chip = RandomDefectTransfer([example(rows=slice(8))], foreground=True)
    image, _, region = chip(SOUND, foreground)
    assert (torch.equal(image, SOUND), bool(region.any())) == (True, False)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.half, torch.float64])
def test_a_batch_keeps_its_dtype_and_alpha(dtype, channels):
    batch = v2.functional.to_dtype(0.5 + 0.1 * noise(2, channels, 33, 47), dtype, scale=True)
    images, regions = RandomDefectTransfer([EXAMPLE])(batch)
    assert (images.dtype, images.shape, regions.shape) == (dtype, batch.shape, (2, 33, 47))
    assert not torch.equal(regions[0], regions[1])
    darkened = images.float() < 0.8 * batch.float()
    assert darkened[:, 0][regions].float().mean() > 0.9
    assert torch.equal(images[:, -1].float(), batch[:, -1].float()) == (channels in (2, 4))


@pytest.mark.parametrize("image", [torch.zeros(3, 30, 30), torch.ones(1, 1, 1), SOUND[:, :2]])
def test_flat_and_tiny_images_stay_in_range(image):
    bright = RandomDefectTransfer([(1 - PHOTO, MASK), (0 * PHOTO, MASK)], count=(4, 4))
    result, _ = bright(image)
    assert 0 <= result.min() <= result.max() <= 1


def test_examples_can_be_pil_images_in_a_dataset():
    class Endless(Dataset):
        def __len__(self):
            return 2

        def __getitem__(self, _):
            return v2.functional.to_pil_image(PHOTO), Image.fromarray(MASK.numpy()).convert("RGBA")

    out = RandomDefectTransfer(Endless(), **UNCHANGED)({"x": v2.functional.to_pil_image(SOUND)})
    assert (out["x"].mode, out["region"].sum()) == ("RGB", 96)


@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_workers_differ_and_repeat():
    def epoch(transform):
        torch.manual_seed(0)
        workers = {"num_workers": 2, "multiprocessing_context": "fork"}
        return [x for x, _ in DataLoader([SOUND] * 2, None, collate_fn=transform, **workers)]

    transform = RandomDefectTransfer([EXAMPLE])
    first, pickled = epoch(transform), pickle.dumps(transform)
    assert not torch.equal(*first)
    assert all(map(torch.equal, first, epoch(pickle.loads(pickled))))  # as spawning does


def test_work_stays_on_the_device():
    # This passes over the unwrapping of a sample, which strips the simulated device's mark.
    changed, allowed = RandomDefectTransfer([EXAMPLE])._changed, SOUND[0] > 0
    with torch.device("meta"):
        expected, _ = changed(SOUND, allowed)
    torch.manual_seed(0)
    with SimulatedDevice():
        image, region = changed(SOUND.to(DEVICE), allowed.to(DEVICE))
        assert is_remote(image)
        assert is_remote(region)
        image = image.cpu()
    torch.testing.assert_close(image, expected)


def test_the_seam_is_the_cheapest_of_all():
    new, old = noise(2, 4, 4), noise(2, 4, 4, seed=1)
    mask, ring = torch.zeros(2, 4, 4, dtype=torch.bool)
    ring[:3, :3], ring[1, 1], mask[1, 1] = True, False, True
    old[:, 1, 1] = 5  # as a defect differs, so that the seam must go round it
    gap = (new - old).norm(dim=0)

    def cost(shown):
        pairs = ((gap, shown), (gap.T, shown.T))
        return sum(((g[1:] + g[:-1]) * (x[1:] != x[:-1])).sum() for g, x in pairs)

    choices = map(torch.tensor, itertools.product([False, True], repeat=8))
    least = min(cost(mask.masked_scatter(ring, each)) for each in choices)
    shown = within_seam(new, old, mask, ring)
    assert torch.equal(shown & ~ring, mask)
    assert cost(shown) == pytest.approx(least)


def test_lighting_is_interpolated_from_the_known_pixels_alone():
    slope, known = ramp(45, 61).reshape(1, 45, 61), torch.ones(45, 61, dtype=torch.bool)
    known[6:-6, 6:-6] = False
    assert (smooth_fill(slope.where(known, 9), known) - slope).abs().max() < 0.15


def test_connected_parts_are_scipys():
    mask = torch.rand(30, 41, generator=seeded()) < 0.58
    expected, count = ndimage.label(mask.numpy())
    parts = connected_parts(mask)
    assert torch.equal(parts > 0, mask)
    pairs = torch.stack([parts[mask], torch.from_numpy(expected)[mask]]).unique(dim=1)
    assert pairs.shape[1] == len(pairs[0].unique()) == count


@pytest.mark.parametrize(
    ("examples", "settings", "message"),
    [
        ("folder", {}, "list or dataset"),
        (EXAMPLE, {}, "example 0 must be a pair"),
        ([("a.png", MASK)], {}, "image of example 0 must be a tensor.*read_image"),
        ([EXAMPLE, (PHOTO, MASK[1:])], {}, r"example 1 .* \(39, 40\)"),
        ([(MASK[None], PHOTO)], {}, "must be uint8, uint16 or floats"),
        ([(PHOTO / 0, MASK)], {}, "NaN or infinity"),
        ([(PHOTO, PHOTO)], {}, "marks every pixel"),
        ([(PHOTO, MASK & False)], {}, "none of the 1 examples"),
        ([EXAMPLE], {"count": 2}, r"count must be \(least, most\)"),
        ([EXAMPLE], {"scale": (0, 1)}, "0 < least"),
        ([EXAMPLE], {"stretch": 0.5}, "stretch must be at least 1"),
        ([EXAMPLE], {"margin": 0}, "margin must be at least 1"),
    ],
)
def test_bad_input(examples, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RandomDefectTransfer(examples, **settings)
