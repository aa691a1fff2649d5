import pytest
import torch
from torch.utils.data import DataLoader, Dataset

from tests.helpers import blotches, ramp, seeded
from tests.test_contract import RUNS


class Synthesized(Dataset):
    """A result of each synthesizer, so that one worker's start serves them all."""

    def __init__(self):
        self.runs = list(RUNS.values())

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
    for run, y in zip(RUNS.values(), results, strict=True):
        assert torch.equal(run.apply(y, blotches()), run.gather(y, blotches()))
