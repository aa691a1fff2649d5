import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.helpers import blotches, noise, photograph, ramp, sharpness
from torchtex.transforms import RandomResynthesis, RandomTextureMix, RandomTextureReplace

IMAGE = (blotches(3, 40, 48) * 255).byte()
PLACES = tv_tensors.Mask(torch.arange(40 * 48).view(40, 48))
PIL = Image.fromarray(IMAGE.permute(1, 2, 0).numpy())
FOREIGN = [noise(3, 20, 20) / 10 + 2]
TRANSFORMS = [RandomResynthesis(32), RandomTextureMix(), RandomTextureReplace(FOREIGN)]


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("cache", [0, 2])
@pytest.mark.parametrize(
    "image",
    [
        IMAGE,
        (IMAGE / 255).half(),
        IMAGE.to(torch.uint16),
        tv_tensors.Image(IMAGE),
        tv_tensors.Video(torch.stack([IMAGE, 255 - IMAGE])),
    ],
)
def test_a_mask_copies_the_same_pixels(image, cache):
    out = RandomResynthesis((30, 60), cache=cache)({"image": image, "mask": PLACES, "label": 7})
    assert (type(out["image"]), out["image"].dtype) == (type(image), image.dtype)
    assert (type(out["mask"]), out["mask"].shape, out["label"]) == (tv_tensors.Mask, (30, 60), 7)
    assert torch.equal(out["image"].float(), image.float().flatten(-2)[..., out["mask"]])


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "P", "1", "I;16", "F", "CMYK"])
def test_pil_images_keep_their_mode(mode):
    image = PIL.convert("L").convert(mode) if mode in ("I;16", "F") else PIL.convert(mode)
    out, places = RandomResynthesis(24)(image, PLACES)
    assert (out.mode, out.getpalette()) == (mode, image.getpalette())
    assert np.array_equal(np.array(out), np.array(image)[places // 48, places % 48])


def test_a_sample_is_new_sharp_and_no_crop():
    stones = photograph("ballast.png", 1)
    places = tv_tensors.Mask(torch.arange(256 * 256).view(256, 256))
    images, masks = RandomResynthesis(129)(
        stones.expand(2, -1, -1, -1), tv_tensors.Mask(places.expand(2, -1, -1))
    )
    assert torch.equal(images[1], stones.flatten(1)[:, masks[1]])
    assert not torch.equal(masks[0], masks[1])
    assert 0.9 < (masks.diff(dim=2) == 1).float().mean() < 0.999
    assert sharpness(images[0]) / sharpness(stones) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("side", [64, 256])
def test_no_one_patch_fills_half_of_a_sample(side):
    places = torch.arange(side * side).view(side, side)
    for _ in range(4):
        image = photograph("ballast.png", 256 // side)
        _, moved = RandomResynthesis(side)(image, tv_tensors.Mask(places))
        assert (moved - places).unique(return_counts=True)[1].max() < 0.55 * side**2


def test_the_cache_changes_no_sample(monkeypatch):
    def samples(transform):
        torch.manual_seed(1)
        return torch.stack([transform(IMAGE) for _ in range(3)])

    warm, full = RandomResynthesis(32, cache=2), RandomResynthesis(32, cache=2, cache_bytes=0)
    warm.precompute([PIL])
    expected = samples(full)
    assert not full._maps
    monkeypatch.setattr("torchtex.transforms._resynthesis.fresh_maps", None)
    assert torch.equal(samples(pickle.loads(pickle.dumps(warm))), expected)
    assert not torch.equal(expected[0], expected[1])


@pytest.mark.parametrize("listed", [False, True])
def test_mixed_labels_are_the_pixels_shares(listed):
    images = torch.stack([(blotches(3, 40, 48, seed) * 255).byte() for seed in range(3)])
    owners = torch.arange(3).view(3, 1, 1).expand(3, 40, 48)
    given = (images, tv_tensors.Mask(owners))
    if listed:
        given = (
            [v2.functional.to_pil_image(x) for x in images],
            list(map(tv_tensors.Mask, owners)),
        )
    mixed, masks, labels = RandomTextureMix(num_classes=3, alpha=5)(*given, torch.arange(3))
    for number in range(3):
        image = v2.functional.pil_to_tensor(mixed[number]) if listed else mixed[number]
        assert torch.equal(image, images.gather(0, masks[number].expand(1, 3, -1, -1))[0])
        torch.testing.assert_close(
            labels[number], masks[number].flatten().bincount(minlength=3) / 1920
        )
        assert 0 < labels[number, number] < 1


def test_labels_are_found_and_always_encoded():
    batch = torch.stack([IMAGE, IMAGE.flip(2)])
    out = RandomTextureMix(num_classes=2, p=0)({"x": batch, "Labels": torch.tensor([1, 0])})
    assert out["x"] is batch
    assert out["Labels"].tolist() == [[0, 1], [1, 0]]


def test_labels_are_never_left_unmixed():
    batch, mix = torch.stack([IMAGE, IMAGE.flip(2)]), RandomTextureMix(num_classes=2)
    _, labels, indices = mix(batch, torch.tensor([1, 0]), torch.tensor([0, 1]))
    assert (labels.shape, indices.tolist()) == ((2, 2), [0, 1])
    with pytest.raises(ValueError, match="labels were not found"):
        mix({"image": batch, "target": torch.tensor([1, 0])})


def test_values_that_are_codes_are_not_taken_for_colours():
    red = Image.new("RGB", (16, 16), (255, 0, 0))
    image, region = RandomTextureReplace([red.convert("CMYK")])(IMAGE)
    assert image[:, region].unique(dim=1).tolist() == [[255], [0], [0]]
    for coded in (PIL.convert("CMYK"), PIL.convert("P"), IMAGE.short()):
        with pytest.raises(TypeError, match="takes grey or RGB"):
            RandomTextureReplace([red])(coded)
    with pytest.raises(ValueError, match="palette"):
        RandomTextureMix()([PIL.quantize(8), PIL.quantize(9)])


def test_exactly_the_region_is_replaced():
    image, foreground = IMAGE / 255, tv_tensors.Mask(ramp(40, 48) > 0.5)
    transform = RandomTextureReplace(FOREIGN, area=(0.2, 0.3), foreground=True)
    for _ in range(5):
        out, mask, region = transform(image, foreground)
        assert mask is foreground
        assert type(region) is tv_tensors.Mask
        assert torch.equal((out > 1).all(0), region)
        assert torch.equal(out[:, ~region], image[:, ~region])
        assert not (region & ~foreground).any()
        assert 0.14 < region.sum() / foreground.sum() < 0.38
    assert not transform(image, tv_tensors.Mask(foreground & False))[2].any()


def test_replacement_converts_the_texture_and_keeps_the_structure():
    transform = RandomTextureReplace([(Image.new("RGB", (16, 16), (30, 60, 90)), "its class")])
    out = transform({"image": PIL.convert("LA")})
    assert (np.array(out["image"])[out["region"]] == (60, 255)).all()
    image, region = RandomTextureReplace(FOREIGN, p=0)(batch := IMAGE.expand(2, -1, -1, -1))
    assert (image is batch, region.shape, bool(region.any())) == (True, (2, 40, 48), False)


def test_they_compose_with_torchvision():
    chain = [v2.ToImage(), RandomResynthesis(40), RandomTextureReplace([PIL]), v2.CenterCrop(20)]
    image, label, region = v2.Compose(chain)(PIL, 3)
    assert (image.shape, label, region.shape) == ((3, 20, 20), 3, (20, 20))
    assert RandomResynthesis(9, p=0)(PIL) is PIL


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_boxes_and_keypoints_are_refused(transform):
    assert isinstance(transform, v2.Transform)
    boxes = tv_tensors.BoundingBoxes([[0, 0, 5, 5]], format="XYXY", canvas_size=(40, 48))
    with pytest.raises(TypeError, match="cannot move BoundingBoxes"):
        transform(IMAGE[None], boxes)
    if hasattr(tv_tensors, "KeyPoints"):
        with pytest.raises(TypeError, match="cannot move KeyPoints"):
            transform(IMAGE[None], tv_tensors.KeyPoints([[1, 2]], canvas_size=(40, 48)))


@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_workers_differ_and_repeat():
    # The transforms run in the workers as the function that collates single items.
    chain = v2.Compose([RandomResynthesis(24), RandomTextureMix(), RandomTextureReplace([PIL])])

    def epoch(chain):
        torch.manual_seed(0)
        items = [torch.stack([IMAGE, IMAGE])] * 2
        loader = DataLoader(
            items, None, num_workers=2, collate_fn=chain, multiprocessing_context="fork"
        )
        return torch.stack([image for image, _ in loader])

    first = epoch(chain)
    assert not torch.equal(first[0], first[1])
    assert torch.equal(first, epoch(pickle.loads(pickle.dumps(chain))))  # as spawning does


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RandomResynthesis(8, p=2), "p must lie"),
        (lambda: RandomResynthesis(8)(IMAGE, tv_tensors.Mask(PLACES[1:])), "one size"),
        (lambda: RandomResynthesis(8).precompute([IMAGE]), "needs a cache"),
        (lambda: RandomResynthesis(8)(IMAGE[None][:0]), "not empty"),
        (lambda: RandomTextureMix()(IMAGE), "needs a batch"),
        (lambda: RandomTextureMix()(IMAGE[None], torch.tensor([0])), "num_classes"),
        (lambda: RandomTextureMix(num_classes=2)(IMAGE[None], torch.tensor([2])), "from 0 to 1"),
        (lambda: RandomTextureReplace([]), "textures"),
        (lambda: RandomTextureReplace(FOREIGN, area=(0.5, 0.1)), "area"),
        (lambda: RandomTextureReplace(FOREIGN, foreground=True)(IMAGE), "needs a tv_tensors.Mask"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
