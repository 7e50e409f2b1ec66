"""What a Pyro message means to a simulator, and the refusals that go with it."""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import MaskedDistribution
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from cesis_torch.model.calls.layout import Layout, Site
from cesis_torch.model.calls.names import matches
from cesis_torch.model.errors import ModelError
from cesis_torch.model.maps.density import is_continuous, unwrap

DERIVED = "cesis_derived"
"""In ``infer``: a Delta site that is recorded as an input, though other sites decide its value."""

DRIVES = "cesis_drives"
"""In ``infer``: the derived sites that this one decides. Naming one of them names this too."""

NOISE = "cesis_noise"
"""In ``infer``: a site that is no input by default."""

GUIDED = "cesis_guided"
"""In ``infer``: a discrete site that is an input by default, because the user's guide has it."""

GENERATED = "cesis_generated"
"""In ``infer``: a draw of ``cesis_torch.generator``, which is an input by default."""


def is_latent(msg: Any) -> bool:
    """Whether the site is still to be drawn, and is not a plate's own."""
    return not msg["is_observed"] and msg["value"] is None and not site_is_subsample(msg)


def distribution_of(msg: Any) -> Any:
    """The site's distribution, expanded by any sample shape that came with it."""
    d = msg["fn"]
    shape = msg["args"][0] if msg["args"] else msg["kwargs"].get("sample_shape")
    if shape and isinstance(d, torch.distributions.Distribution):
        return d.expand(torch.Size(shape) + d.batch_shape)
    return d


def is_intervened(msg: Any) -> bool:
    """Whether this is the stand-in that ``poutine.do`` draws. The model never sees its value."""
    return msg.get("_intervener_id") is not None


def restore_record(msg: Any) -> bool:
    """Give back its value to a ``deterministic`` or ``factor`` that ``poutine.uncondition`` freed.

    Drawn again under a plate, it would get that plate's dimension twice. Returns whether it is one.
    """
    if not msg["infer"].get("was_observed") or not is_latent(msg):
        return False
    value = msg["infer"]["obs"]
    if not (isinstance(unwrap(msg["fn"]), dist.Unit) or only_records(msg["fn"], value)):
        return False
    msg["value"] = value
    return True


def is_default_input(msg: Any) -> bool:
    """Whether a latent site is an input when none are named, provided that it has a fit map."""
    infer = msg["infer"]
    marked = infer.get(DERIVED) or infer.get(GUIDED) or infer.get(GENERATED)
    return bool(marked) or (not infer.get(NOISE) and is_continuous(msg["fn"]))


def fits_pattern(msg: Any, patterns: tuple[str, ...]) -> bool:
    names = (msg["name"], *msg["infer"].get(DRIVES, ()))
    return not msg["infer"].get(NOISE) and any(matches(name, patterns) for name in names)


def is_late_input(msg: Any, layout: Layout) -> bool:
    """Whether a site that the probe did not meet is an input, provided that it has a fit map."""
    if msg["name"] in layout.unmapped:
        return False
    return is_default_input(msg) if layout.patterns is None else fits_pattern(msg, layout.patterns)


def has_changed(site: Site, d: Any) -> bool:
    """Whether an input of a plain call differs from the probe's in its shape or its dtype."""
    if not isinstance(d, torch.distributions.Distribution):
        return False
    shape = site.shape + (site.one_hot,) * bool(site.one_hot)
    return d.batch_shape + d.event_shape != shape or not suits_dtype(site, d)


def suits_dtype(site: Site, d: Any) -> bool:
    """False where a name that the probe met as a category now has a continuous law."""
    return site.dtype.is_floating_point or not is_continuous(d)


def is_hidden(msg: Any) -> bool:
    """Whether a mask takes the whole site out of the model's density."""
    d = msg["fn"]
    while isinstance(d, torch.distributions.Independent):
        d = d.base_dist
    return msg["mask"] is False or (isinstance(d, MaskedDistribution) and d._mask is False)


def conditions(msg: Any) -> bool:
    """Whether an observed site does more than record a value, as ``pyro.deterministic`` does."""
    return not (is_hidden(msg) or only_records(msg["fn"], msg["value"]))


def check_unconditioned(msg: Any) -> None:
    if not conditions(msg):
        return
    what = "is a pyro.factor" if isinstance(unwrap(msg["fn"]), dist.Unit) else "is observed"
    raise ModelError(
        f"The site {msg['name']!r} {what}. Data and factors do not condition a forward run, so the "
        "answer would be the probability under the prior. For the one given the data, pass "
        "condition=True. Or fit the model and study cesis_torch.posterior_predictive(model, "
        "samples=mcmc), or posterior_predictive(model, guide=guide). For the prior, "
        "pass obs=None, or study poutine.uncondition(model). To fix a site at a value, use a "
        "constant or poutine.do."
    )


def only_records(d: Any, value: Tensor) -> bool:
    """Whether observing ``value`` says nothing, because ``d`` is a point mass at it."""
    delta = unwrap(d)
    if not isinstance(delta, dist.Delta):
        return False
    if isinstance(d, MaskedDistribution) and d._mask is False:
        return True
    differs = (delta.v != value) & ~delta.v.isnan()
    return not differs.any() and not delta.log_density.any()


def check_callable(msg: Any) -> None:
    if type(msg["fn"]).__module__.startswith("pyro.distributions"):
        return
    if any(base.__module__.startswith("scipy.stats") for base in type(msg["fn"]).__mro__):
        raise ModelError(
            f"The site {msg['name']!r} was given a SciPy distribution, which Pyro cannot draw "
            "from. Wrap it: pyro.sample(name, cesis_torch.from_scipy(distribution))."
        )
    if not callable(msg["fn"]):
        raise ModelError(
            f"The site {msg['name']!r} was given a {type(msg['fn']).__name__} that Pyro cannot "
            "call. Take distributions from pyro.distributions, not from torch.distributions."
        )
