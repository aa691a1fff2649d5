"""A newcomer's likely mistakes get an error that names them."""

import copy
import pickle
from fractions import Fraction

import pytest
import torch

import torchtex as tt
from tests.helpers import blotches, ramp
from torchtex._cli.arguments import parse

X, RAMP = blotches(), ramp(32, 40)


@pytest.mark.parametrize("kind", [tt.TextureOptimization, tt.ParallelSynthesis])
def test_a_target_in_the_place_of_the_control(kind):
    z = tt.InverseSynthesis((32, 40), iterations=0)(X, RAMP)
    with pytest.raises(ValueError, match="target_control="):
        kind()(z, RAMP)
    assert kind()(z, RAMP, RAMP).texture.shape == X.shape


@pytest.mark.parametrize(
    "kind",
    [tt.InverseSynthesis, tt.TextureOptimization, tt.ParallelSynthesis, tt.GraphcutSynthesis],
)
def test_channels_last_a_flag_for_progress_and_a_picture_for_a_size(kind):
    with pytest.raises(ValueError, match="move its channels"):
        kind(48)(X.permute(1, 2, 0))
    with pytest.raises(TypeError, match="progress must be a function"):
        kind(48)(X, progress=True)
    with pytest.raises(TypeError, match="got a picture; build the module"):
        kind(X)


def test_degrees_for_radians():
    with pytest.raises(ValueError, match="in radians"):
        tt.TextureOptimization()(X, target_orientation=45)


def test_a_batch_for_a_list():
    with pytest.raises(ValueError, match="a list, not a batch"):
        tt.TextureMixture()(torch.stack([X, X]), RAMP)


@pytest.mark.parametrize("kind", [tt.VideoLoop, tt.VideoSynthesis])
def test_a_clip_with_its_frame_rate(kind):
    with pytest.raises(TypeError, match=r"\.frames"):
        kind()(tt.io.Clip(X.expand(9, -1, -1, -1), Fraction(25)))


def test_an_mpeg_stream_is_no_tga(tmp_path):
    (tmp_path / "a.mpg").write_bytes(b"\0\0\1\xb3" + bytes(40))
    with pytest.raises(ValueError, match="not a PNG"):
        tt.io.read_image(tmp_path / "a.mpg")


def test_lists_may_start_with_a_minus():
    arguments = parse(["grow", "x.png", "--rotations", "-10,0", "--offset", "-5,2", "-o", "y.png"])
    assert list(arguments.rotations) == [-10, 0]
    assert list(arguments.offsets[0]) == [-5, 2]


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda z: pickle.loads(pickle.dumps(z))]
)
def test_sixteen_bit_results_pickle(again):
    deep, labels = (65535 * X).to(torch.uint16), (-9 * RAMP).to(torch.int16)
    z = tt.InverseSynthesis(16, iterations=0)(deep).carry({"deep": deep, "labels": labels})
    back = again(z)
    assert torch.equal(back.texture, z.texture)
    assert back.texture.dtype == back.maps["deep"].dtype == torch.uint16
    assert back.maps["labels"].dtype == torch.int16
