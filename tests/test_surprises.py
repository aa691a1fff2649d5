"""What a training script gets wrong without noticing is warned of, or refused with the remedy."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import default_collate
from torchvision import tv_tensors

import torchtex as tt
from tests.helpers import blotches, noise, ramp, seeded

X, CONTROL = blotches(), ramp(32, 40)
BATCH, STACKED = torch.stack([X, X.flip(1)]), torch.cat([CONTROL, CONTROL])
optimize = tt.TextureOptimization(iterations=1)


@pytest.mark.parametrize(
    "call",
    [
        lambda maps: tt.InverseSynthesis(12, iterations=0)(BATCH, maps),
        lambda maps: optimize(BATCH, source_mask=maps > 0.1),
        lambda maps: optimize(BATCH, STACKED[None], maps),
        lambda maps: tt.ParallelSynthesis().prepare(BATCH, STACKED[None])(maps),
        lambda maps: optimize(BATCH).apply(maps),
    ],
)
def test_a_stack_of_maps_beside_a_batch(call):
    with pytest.warns(UserWarning, match=r"\(B, 1, h, w\).*\(1, K, h, w\)"):
        call(STACKED)
    call(STACKED[None])


def test_an_image_shared_by_as_many_targets_as_it_has_channels_is_not_ambiguous():
    assert optimize(X, CONTROL, CONTROL.expand(3, 1, -1, -1)).shape == (3, 3, 32, 40)


@pytest.mark.parametrize(
    "kind", [tt.TextureOptimization, tt.ParallelSynthesis, tt.ConstrainedSynthesis]
)
@pytest.mark.parametrize(("own", "asked"), [(1, 255), (255, 1)])
def test_a_target_in_another_range(kind, own, asked):
    with pytest.warns(UserWarning, match=f"from 0 to {asked}, but .* from 0 to {own};"):
        kind(iterations=1)(X, CONTROL * own, ramp(12, 12) * asked)


def test_a_compaction_larger_than_its_source():
    with pytest.warns(UserWarning, match="more pixels than its source"):
        tt.InverseSynthesis(40, iterations=0)(X)


@pytest.mark.parametrize("analysis", [tt.estimate_control, tt.estimate_orientation])
def test_channels_last(analysis):
    with pytest.raises(ValueError, match=r"looks like \(H, W, C\)"):
        analysis(X.permute(1, 2, 0))


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        (Image.new("RGB", (40, 32)), "pil_to_tensor(image)"),
        (np.zeros((32, 40, 3)), "torch.from_numpy(array.copy()).movedim(-1, -3)"),
        ("rock.jpg", "torchtex.io.read_image(path)"),
        (Path("rock.jpg"), "torchtex.io.read_image(path)"),
        ("auto", "torchtex.estimate_control(source)"),
    ],
)
def test_what_is_no_tensor_gets_its_remedy(given, remedy):
    for call in (
        lambda: tt.InverseSynthesis(12)(given),
        lambda: tt.InverseSynthesis(12)(X, given),
        lambda: optimize(X, CONTROL, given),
        lambda: tt.ParallelSynthesis()(X, given, CONTROL),
        lambda: tt.ConstrainedSynthesis()(X, given, CONTROL),
        lambda: tt.GraphcutSynthesis()(X, source_mask=given),
        lambda: tt.TextureReplacement()(X, given),
        lambda: tt.TextureMixture()([X, given]),
        lambda: tt.BidirectionalLoss()(X, given),
        lambda: tt.estimate_control(given),
    ):
        with pytest.raises(TypeError, match=re.escape(remedy)):
            call()


def test_opened_textures_are_read_before_workers_fork(tmp_path):
    tt.io.write_image(X, tmp_path / "a.png")
    transform = tt.transforms.RandomTextureReplace([Image.open(tmp_path / "a.png")])
    (tmp_path / "a.png").write_bytes(b"")
    assert transform(torch.zeros(3, 32, 32))[0].any()


def test_skipped_samples_can_be_cropped():
    places = tv_tensors.Mask(torch.arange(32 * 40).view(32, 40))
    image, mask = tt.transforms.RandomResynthesis(20, p=0, crop=True)(X, places)
    top, left = divmod(int(mask[0, 0]), 40)
    assert torch.equal(image, X[:, top : top + 20, left : left + 20])
    transform = tt.transforms.RandomResynthesis(36, p=0.5, crop=True)
    assert default_collate([transform(x) for x in [X, blotches(3, 40, 40)] * 3]).shape[2:] == (
        36,
        36,
    )


def test_a_plain_mask_is_not_left_behind_silently():
    with pytest.warns(UserWarning, match=r"tv_tensors\.Mask"):
        tt.transforms.RandomResynthesis(20)(X, CONTROL[0])
    with pytest.warns(UserWarning, match=r"tv_tensors\.Mask"):
        tt.transforms.RandomTextureMix(labels_getter=None)(tv_tensors.Image(BATCH), STACKED)
    tt.transforms.RandomResynthesis(20)(X, torch.tensor(3))


def test_rounded_products_are_off_while_solving_and_then_back_on():
    module, seen = tt.BidirectionalLoss(), []
    expected = module(X, noise(3, 20, 20))
    module.search.register_forward_hook(lambda *_: seen.append(backend.fp32_precision))
    backend = getattr(torch.backends.mkldnn, "matmul", None) or pytest.skip("torch is too old")
    before, backend.fp32_precision = backend.fp32_precision, "bf16"
    try:
        assert module(X, noise(3, 20, 20), generator=seeded()) == expected
        assert [*seen, backend.fp32_precision] == ["ieee", "bf16"]
    finally:
        backend.fp32_precision = before
