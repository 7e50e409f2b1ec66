"""One run of a study again, alone, for debugging."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from cesis_torch.mixtures.tilt import stem_of
from cesis_torch.model.calls.handlers import BoundModel, Call
from cesis_torch.model.calls.sites import distribution_of
from cesis_torch.model.identity.own_code import package_of
from cesis_torch.model.identity.reach import Reach
from cesis_torch.model.noise.seeding import isolated, start_run


def repeat_run(
    model: Callable[..., Any],
    inputs: Mapping[str, Any],
    seed: int,
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Call the model with a run's inputs and seed. Return what it returns, or raise what it raises.

    The noise is the run's own, unless the study was vectorized: a row's noise then depends on the
    other rows of its call.

    >>> import pyro, pyro.distributions as dist
    >>> def model():
    ...     return pyro.sample("x", dist.Normal(0.0, 1.0)) + torch.rand(())
    >>> bool(5 < repeat_run(model, {"x": 5.0}, seed=7) == repeat_run(model, {"x": 5.0}, seed=7))
    True
    >>> def episode():
    ...     return pyro.sample("step_0", dist.Normal(0.0, 1.0))
    >>> repeat_run(episode, {"step_0": 2.0, "step_1": 3.0}, seed=7)
    tensor(2.)
    """
    if not 1 <= seed < 2**31:
        raise ValueError(f"seed must be the run's own, from 1 to 2**31 - 1; got {seed!r}.")
    bound = BoundModel(model, tuple(args), kwargs or {}, None, None, condition=True)
    own = _generators(bound)
    try:
        call, returned = _run(bound, inputs, seed, own)
    except Exception:
        if len(_generators(bound)) <= len(own):
            raise
    if len(made := _generators(bound)) > len(own):  # On first use, and so without the run's seed.
        call, returned = _run(bound, inputs, seed, made)
    loops = set(map(stem_of, call.names))  # A masked run has values for steps after its end.
    for name in inputs.keys() - call.inputs.keys() - call.records.keys():
        if not _is_absent(inputs[name]) and (name in call.names or stem_of(name) not in loops):
            raise call.no_such_input(name)
    return returned


def _generators(bound: BoundModel) -> tuple[Any, ...]:
    roots = {"model": bound.model, "args": bound.args, "kwargs": bound.kwargs}
    return Reach(roots, package_of(bound.model), hashed=False).generators


def _run(
    bound: BoundModel, inputs: Mapping[str, Any], seed: int, own: tuple[Any, ...]
) -> tuple[_Repeat, Any]:
    call = _Repeat(bound, inputs)
    with isolated(own=own), torch.no_grad():
        start_run(int(seed))
        return call, call.execute()


def _is_absent(value: Any) -> bool:
    """A table has NaN for a site that the run did not reach."""
    return bool(torch.as_tensor(value).isnan().all())


class _Repeat(Call):
    def __init__(self, bound: BoundModel, given: Mapping[str, Any]) -> None:
        super().__init__(bound, None, 0)
        self.given = given

    def keeps(self, name: str) -> bool:
        return name in self.given  # A row of failures() has recorded sites too.

    def draw(self, msg: Any) -> None:
        if msg["name"] not in self.given or _is_absent(self.given[msg["name"]]):
            return
        with isolated():  # Inputs take nothing from the run's generators.
            example = distribution_of(msg).sample()
        value = torch.as_tensor(self.given[msg["name"]], dtype=torch.float64)
        if value.numel() > example.numel():  # A table pads a ragged site with NaN.
            value = value[~value.isnan()]
        self.give(msg, value.to(example).reshape(example.shape))
