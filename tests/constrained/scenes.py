"""Small labellings for the solver's tests."""

import torch

from tests.helpers import PARTS
from torchtex._constrained.labelling import Labelling, Target
from torchtex._constrained.source_pyramid import SourcePyramid
from torchtex._ops.cuts.transformed import all_transforms
from torchtex._ops.images.atlas import FeatureMap


def pyramid_of(colours, *mapped, levels=1, degrees=(0,), mirror=False, wrap=(False, False), cost=0):
    """One source, whose roughness is 1 everywhere."""
    usable = torch.ones_like(colours[0], dtype=torch.bool)
    look = FeatureMap(torch.cat([colours, usable[None]]), usable, wrap)
    return SourcePyramid([look], [mapped], levels, all_transforms(1, mirror, degrees), cost)


def labelling_of(colours, mapped, target, neighborhood=1, **options):
    targets = [Target(target, torch.ones_like(target[0]))]
    return Labelling(pyramid_of(colours, mapped, **options), targets, neighborhood, PARTS)


def index_of(sources, row, column):
    """The index of a pixel of the first source."""
    atlas = sources.levels[0]
    return atlas.usable.flatten().nonzero()[0, 0] + torch.as_tensor(row * atlas.width + column)
