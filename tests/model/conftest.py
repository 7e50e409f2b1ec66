import pyro
import pytest
import torch


@pytest.fixture
def seeded():
    """A seeded torch generator and an empty parameter store, both put back afterwards."""
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield
