import os

import pytest

# Test processes that each start a thread for every core slow one another down many times over.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True, scope="session")
def names_for_examples(doctest_namespace):
    import torch  # only now, after the setting above

    import torchtex as tt

    doctest_namespace.update(torch=torch, tt=tt)
