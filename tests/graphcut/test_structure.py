"""Lattices stay in step, and elements whole."""

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from benchmarks.simulated_device import DEVICE, SimulatedDevice
from tests.graphcut.scenes import canvas_of, pebbles, wall
from tests.helpers import noise, seeded
from torchtex._graphcut.element_seams import ElementSeamCost, valley_depth
from torchtex._graphcut.patch_size import TextureScale
from torchtex._ops.checks.sources import Source
from torchtex._ops.cuts.canvas import Patch, seam_edges
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.pyramid import colour_maps


def grow(source, size=None, **settings):
    return tt.GraphcutSynthesis(size, **settings)(source, generator=seeded())


def course_heights(tile):
    """The distances between the beds of mortar, round the tile."""
    beds = (tile[0] == 1).all(1)
    tops = (beds & ~beds.roll(1)).nonzero()[:, 0]
    return tops.diff(append=tops[:1] + len(beds))


def test_a_tile_without_a_size_holds_whole_periods():
    with pytest.warns(UserWarning, match="every 20 rows and 24 columns.* 120 x 120 and not 128"):
        y = grow(wall(), tileable=True).texture
    assert torch.equal(y == 1, (y == 1).roll((20, 24), (1, 2)))
    with pytest.warns(UserWarning, match="every 24 columns.* 128 x 120"):
        grow(wall(), tileable=(False, True))
    assert grow(wall(120, 120), tileable=True).texture.shape == (1, 120, 120)


@pytest.mark.parametrize("side", [113, 128])
def test_a_lattice_is_stretched_to_a_given_size(side):
    with pytest.warns(UserWarning, match="stretched.* 120 x 120 fits"):
        y = grow(wall(), side, tileable=True)
    assert torch.equal(y.texture, wall()[:, y.coords[0], y.coords[1]])
    assert y.seams.shape == (side, side)
    assert len(course_heights(y.texture)) == 12
    assert (course_heights(y.texture) - side / 12).abs().max() < 2


def test_a_stretched_tile_keeps_its_blend_and_its_device():
    settings = {"tileable": True, "blend": "feather", "iterations": 0}
    fitting = grow(wall(), 120, **settings)
    with pytest.warns(UserWarning, match="fits"), SimulatedDevice():
        y = grow(wall().to(DEVICE), (128, 113), **settings).to("cpu")
    # Each line is one of the fitting tile's, as its coordinates tell.
    old, new = (each.coords[0] * 128 + each.coords[1] for each in (fitting, y))
    rows = torch.stack([torch.isin(new, line).sum(1) for line in old], 1).argmax(1)
    columns = (new[:, :, None] == old[rows][:, None]).sum(0).argmax(1)
    torch.testing.assert_close(y.texture, fitting.texture[:, rows][:, :, columns])


def test_a_batch_that_disagrees_keeps_the_source_s_size():
    with pytest.warns(UserWarning, match="has to slip"):
        y = grow(torch.stack([wall(), noise(1, 128, 128)]), tileable=True)
    assert y.texture.shape == (2, 1, 128, 128)


def test_large_patches_meet_a_lattice_to_the_pixel():
    def worst_slip(seed):
        y = tt.GraphcutSynthesis((200, 480))(wall(256, 256, 20, 48), generator=seeded(seed))
        rows, columns = y.coords
        steps = (columns + rows // 20 * 24).diff() - 1
        return ((steps + 12) % 24 - 12).abs().max()

    # A patch that the source's border stops may be a pixel short, and now and then more.
    assert torch.stack([worst_slip(seed) for seed in range(3)]).median() <= 1


def test_seams_go_round_objects():
    image, distance = pebbles()

    def cut(**settings):
        y = grow(image, 220, **settings)
        inside = y.apply(distance) < 0.75
        return (y.seams & inside & inside.roll(-1, 0) & inside.roll(-1, 1)).sum()

    assert cut() < cut(seam_cost="difference") / 4


def test_valleys_are_dark_unless_the_light_parts_are_the_net():
    image, distance = pebbles()
    everywhere = distance >= 0
    for picture, gaps in (
        (image, distance > 0.95),
        (-image, distance > 0.95),
        (wall(), wall()[0] == 1),
    ):
        assert valley_depth(picture, everywhere, 22)[gaps].mean() > 0.5


def test_the_cut_s_element_costs_equal_those_of_each_edge():
    canvas, box = canvas_of(noise(2, 16, 16), (6, 6)), Box((0, 0), (6, 6))
    table = canvas.sources
    table.custom_cost = ElementSeamCost(table, [8])
    canvas.fill(Patch(0, (-2, -3), box))
    old, new = canvas.index, canvas.proposal(Patch(0, (-7, -5), box), box)
    down = seam_edges(table, old, new, (False, False))[0]
    torch.testing.assert_close(down.q_switches[:-1], table.seam_cost(old[:-1], new[1:], 0))
    torch.testing.assert_close(down.p_switches[:-1], table.seam_cost(new[:-1], old[1:], 0))


def test_twice_the_resolution_has_patches_twice_as_large():
    image = pebbles(160, 11)[0]
    larger = F.interpolate(image[None], scale_factor=2, mode="bicubic")[0]
    small, large = (
        TextureScale(colour_maps([Source(x)])).patch_side(x.shape[1]) for x in (image, larger)
    )
    assert large == pytest.approx(2 * small, rel=0.05)
