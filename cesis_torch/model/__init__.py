"""A Pyro model as a simulator. This is the core's only use of effect handlers."""

from cesis_torch.model.errors import ModelError
from cesis_torch.model.posterior import posterior_predictive
from cesis_torch.model.repeat import repeat_run
from cesis_torch.model.seeding import current_seed

__all__ = ["ModelError", "current_seed", "posterior_predictive", "repeat_run"]
