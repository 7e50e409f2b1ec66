"""What a model returns, as numbers."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation.runs import PRECISIONS
from cesis_torch.model.errors import ModelError

_POSITIONS = {str(dtype).removeprefix("torch."): place for place, dtype in enumerate(PRECISIONS)}


def read_output(value: Any, name: str | None, rows: int | None) -> Tensor:
    """The output in its own precision, an entry a run. ``rows`` is None for a plain call."""
    what = "The model's return value" if name is None else f"The output {name!r}"
    if value is None:
        raise ModelError(
            "The model returned None, so there is no output. Return one number a run, or name the "
            "site that holds it with output=."
        )
    output = _as_tensor(value)
    if output is None or output.is_complex():
        kind = type(value).__name__ if output is None else "complex number"
        raise ModelError(
            f"{what} is a {kind}, but the output must be one real number a run. Return that number "
            "alone, or record it with pyro.deterministic and name it with output=."
        )
    shape = tuple(output.shape)
    if rows is None and output.numel() != 1:
        raise ModelError(
            f"{what} has shape {shape}, but the output must be a scalar: one number a run. "
            "Reduce it to the quantity that decides failure, such as its maximum."
        )
    if rows is not None and (output.numel() != rows or (rows > 1 and rows not in shape)):
        raise ModelError(
            f"{what} has shape {shape} for {rows} runs at once, but the output must be a scalar a "
            "run. Runs are stacked on the left: index with x[..., 0], reduce with x.sum(-1), and "
            "reduce over a plate with keepdim=True. Or pass vectorized=False."
        )
    return output.reshape(-1).to(PRECISIONS[precision_of(output)], copy=True)


def precision_of(output: Any) -> int:
    """The position in ``PRECISIONS`` of the dtype in which an output meets its threshold."""
    dtype = getattr(output, "dtype", None)
    return _POSITIONS.get(str(dtype).removeprefix("torch."), 0)


def _as_tensor(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        return value
    dtype = PRECISIONS[precision_of(value)]
    if isinstance(value, numbers.Real | np.bool_):
        return torch.tensor(float(value), dtype=dtype, device="cpu")
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return torch.from_numpy(np.ma.filled(value.astype(np.float64, order="C"), np.nan)).to(dtype)
    return None
