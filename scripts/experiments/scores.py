"""How well defects are found."""

import statistics
from collections.abc import Sequence

import torch
from torch import Tensor
from torchmetrics.functional.classification import binary_auroc

from .surfaces import SOUND

_STEPS = 256  # thresholds in a unit of the logit; counting by them is much faster than sorting


def inspection_scores(logits: Tensor, masks: Tensor, kinds: Sequence[str]) -> dict[str, float]:
    """Percentages, for `logits` and `masks` `(N, H, W)` and each image's kind of defect.

    Large defects rule the average precision of all pixels. So it is also found for each kind,
    among the images of that kind and the sound ones. An image's score is its highest logit.
    """
    levels = (logits.clamp(-64, 64) * _STEPS).round().int() + 64 * _STEPS
    counts = {}
    for kind in sorted(set(kinds)):
        own = torch.tensor([each == kind for each in kinds])
        pairs = (2 * levels[own] + masks[own]).flatten()
        counts[kind] = pairs.bincount(minlength=2 * (128 * _STEPS + 1)).view(-1, 2)
    by_kind = {k: _average_precision(x + counts[SOUND]) for k, x in counts.items() if k != SOUND}
    defective = torch.tensor([each != SOUND for each in kinds])
    return {
        "pixel AP": _average_precision(sum(counts.values())),
        "mean of the kinds' AP": statistics.mean(by_kind.values()),
        "image AUROC": 100 * float(binary_auroc(levels.amax((1, 2)) / (128 * _STEPS), defective)),
    } | {f"AP of {kind}": value for kind, value in by_kind.items()}


def _average_precision(counts: Tensor) -> float:
    """`counts` `(T, 2)` holds the sound and the defective pixels at each rising threshold."""
    sound, defective = counts.flip(0).double().T
    precision = defective.cumsum(0) / (sound + defective).cumsum(0).clamp(min=1)
    return 100 * float((precision * defective).sum() / defective.sum().clamp(min=1))
