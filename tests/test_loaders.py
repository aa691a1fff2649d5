import pytest
import torch
from torch.utils.data import DataLoader, Dataset

from tests.helpers import blotches, ramp, seeded
from tests.test_contract import SYNTHESIZERS


class Synthesized(Dataset):
    """A result of each synthesizer, so that one worker's start serves them all."""

    def __init__(self):
        self.runs = [each.values[0] for each in SYNTHESIZERS]

    def __len__(self):
        return len(self.runs)

    def __getitem__(self, index):
        return self.runs[index](blotches(), ramp(32, 40), generator=seeded()).detach()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*torch.multiprocessing.get_all_start_methods()})
)
def test_in_a_loader_worker(start):
    results = list(DataLoader(Synthesized(), None, num_workers=1, multiprocessing_context=start))
    assert len(results) == len(SYNTHESIZERS)
    for y in results:
        assert torch.equal(y.apply(blotches()), blotches()[:, y.coords[0], y.coords[1]])
