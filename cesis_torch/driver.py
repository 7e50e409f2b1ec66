"""The one call that most users need."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from cesis_torch.estimation.event import OnError
from cesis_torch.limits import System, Tails, Thresholds
from cesis_torch.loop import progress as progress_bars
from cesis_torch.methods.base import Method
from cesis_torch.model.simulator import DEFAULT_MEMORY_LIMIT, Simulator
from cesis_torch.result import Result
from cesis_torch.study import Study
from cesis_torch.workers.pools import pool_for
from cesis_torch.workers.sending import check_sendable


def estimate(
    model: Callable[..., Any],
    threshold: Thresholds | None = None,
    *,
    budget: int,
    probability: float | None = None,
    inputs: Sequence[str] | None = None,
    state: str | Sequence[str] | None = None,
    output: str | None = None,
    tail: Tails = "upper",
    system: System = "any",
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    vectorized: bool = False,
    memory_limit: int = DEFAULT_MEMORY_LIMIT,
    method: Method | None = None,
    target_cov: float | None = None,
    seed: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    same_model: bool = False,
    on_error: OnError = "raise",
    device: torch.device | str | None = None,
    progress: bool | None = None,
    frozen_noise: bool = False,
    known_runs: Any = None,
    proposal: Any = None,
    condition: bool = False,
    posterior: Any = None,
) -> Result:
    """Estimate ``P(Y > threshold)``, where ``Y`` is the output of a Pyro model.

    Args:
        model: Draws the inputs with ``pyro.sample``, runs the simulator and gives its output.
        threshold: The level past which the output is a failure. For several outputs, a dict by
            their names, or a vector as long as the one that the model gives.
        budget: Simulator runs, pilots and probes included. From 2 to 10**9.
        probability: In place of a threshold, find the level that is passed with this probability.
        inputs: The sites to draw from the proposal, by names or patterns such as ``"push_*"``. All
            other randomness is noise, and never enters a weight. Default: every continuous site.
        state: The ``pyro.deterministic`` sites, by names or patterns, on whose latest values the
            proposal of an episode's next step may depend.
        output: The site that holds ``Y``. Default: the return value.
        tail: ``"lower"`` makes ``Y < threshold`` the failure. Each output may have its own.
        system: Which of several outputs must fail: ``"any"``, ``"all"``, or all those of some cut
            set, as in ``[["a", "b"], ["c"]]``.
        args: Passed to the model, as are ``kwargs``.
        vectorized: Run many rows a call, under an outer plate, after a probe that they neither
            mix nor share their noise. One run a call is right for any model.
        memory_limit: The bytes that one vectorized call may have in use.
        method: ``Adaptive()`` by default; or ``Splitting()``, ``Classic()``, ``Crude()`` or a
            baseline.
        target_cov: Stop early at this ratio of standard error to estimate.
        seed: The same seed gives the same result. Default: a fresh one, or the checkpoint's. The
            global generators of torch, NumPy and ``random`` are left as they were.
        executor: A number of processes, a ``concurrent.futures.Executor`` or a Dask ``Client``.
        checkpoint: A file that gets each run as it finishes. If it exists, the study resumes.
        same_model: Resume although the model's code has changed, on your word that the change
            cannot alter a finished run. Workers' copies are then not compared with your model.
        on_error: What a run that raises or gives NaN means: ``"raise"``, ``"failure"`` or
            ``"safe"``. It is never dropped.
        device: Where the fitting runs. Default: where the model's tensors are.
        progress: Whether to show a bar. Default: on a terminal or in a notebook.
        frozen_noise: The model seeds a generator with a constant on purpose.
        known_runs: Runs that you already have: an earlier ``Result``, or a table with a column for
            each input and ``"output"``. They teach the surrogate, and have no weight and no cost.
        proposal: A Pyro guide for some of the inputs, whose parameters are fitted on a copy; an
            earlier ``Result``; or a distribution of standard normal coordinates. A fifth of the
            runs go to the method, which finds what the proposal misses.
        condition: Give the probability under the posterior: ``obs=`` and ``pyro.factor`` count.
            Each call of the model is a run, even one that only serves the likelihood.
        posterior: An ``MCMC``, a dict of its draws or a fitted guide, as a place to start. A poor
            one costs runs, and causes no bias.

    Raises:
        ModelError: The model cannot be studied as it is written.
        SimulationError: A run broke. Like any exception in mid-study, it has the attribute
            ``study``, whose ``run()`` goes on with no finished run lost.
        CheckpointError: The file is damaged, in use, or of another study.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> def model():
        ...     x = pyro.sample("x", dist.Normal(0.0, 1.0))
        ...     return pyro.sample("y", dist.Normal(x, 0.75))
        >>> result = estimate(model, 4.0, inputs=["x"], budget=4000, vectorized=True, seed=0)
        >>> abs(result.probability - 6.871e-4) < 4 * result.std_error
        True
    """
    return _run(**locals())


def expectation(
    model: Callable[..., Any],
    *,
    budget: int,
    inputs: Sequence[str] | None = None,
    state: str | Sequence[str] | None = None,
    output: str | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    vectorized: bool = False,
    memory_limit: int = DEFAULT_MEMORY_LIMIT,
    method: Method | None = None,
    target_cov: float | None = None,
    seed: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    same_model: bool = False,
    on_error: OnError = "raise",
    device: torch.device | str | None = None,
    progress: bool | None = None,
    frozen_noise: bool = False,
    proposal: Any = None,
    condition: bool = False,
    posterior: Any = None,
) -> Result:
    """Estimate ``E[Y]`` for an output that is never negative, and that rare runs may dominate.

    The arguments are those of :func:`estimate`. A broken run that is ``"safe"`` counts as 0, and
    a ``"failure"`` as the largest output of its round.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> def excess():
        ...     return (pyro.sample("loss", dist.Exponential(1.0)) - 10).clamp(min=0)
        >>> result = expectation(excess, budget=2000, vectorized=True, seed=0)
        >>> abs(result.value - 4.540e-5) < 4 * result.std_error
        True
    """
    return _run(**locals(), expectation=True)


def _run(executor: Any, progress: bool | None, **arguments: Any) -> Result:
    # Refuse these two before the probe spends a run.
    progress, pool = progress_bars.wanted(progress), pool_for(executor)
    if pool is not None and not pool.shares_memory:
        check_sendable(Simulator(**{name: arguments[name] for name in ("model", "args", "kwargs")}))
    return Study(**arguments, inputs_only=False).run(executor=executor, progress=progress)
