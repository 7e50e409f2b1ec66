"""The two ways in which a model goes wrong: it is malformed, or one of its runs breaks."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


class ModelError(ValueError):
    """The model cannot be studied as it is written. ``on_error`` never hides this."""


@dataclass(frozen=True)
class RunError:
    """A run that raised or gave NaN. It holds only text, so it always pickles.

    Attributes:
        run: Its number in the study.
        exception: The exception's type and message, or a note that the output was NaN.
        traceback: Empty for NaN.
    """

    run: int
    exception: str
    traceback: str = ""


def unknown_site(role: str, name: str, known: Iterable[str]) -> ModelError:
    """The refusal of a name that the model did not use, with the nearest one that it did."""
    names = list(known)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.0)
    if not nearest:
        return ModelError(f"The {role} {name!r} is not a site: the model has no pyro.sample call.")
    listed = ", ".join(map(repr, names[:10])) + (", ..." if len(names) > 10 else "")
    if "*" in name:
        return ModelError(f"The {role} pattern {name!r} matches no site. The sites are {listed}.")
    return ModelError(
        f"The {role} {name!r} is not a site of the model. Did you mean {nearest[0]!r}? "
        f"Its sites are {listed}. For an input that few runs reach, give a pattern."
    )


def unsteady_input(name: str, change: str) -> ModelError:
    return ModelError(
        f"The input {name!r} {change}. Give each draw a name of its own and one shape, or list "
        "the other sites in `inputs` so that this one is noise."
    )


def passing_input(name: str) -> ModelError:
    return ModelError(
        f"The input {name!r} is sampled in some runs but not in others, so the inputs have no "
        "density in their own units. Use the default method, which needs none, or list the other "
        "sites in `inputs` so that this one is noise."
    )


def no_gradient(reason: str) -> ModelError:
    return ModelError(
        f"gradients=True, but the output has no gradient: {reason}. Keep the path from the inputs "
        "to the output in torch, without .item(), NumPy or a comparison, or pass gradients=False."
    )


def too_many_sites(name: str, most: int, where: str = "one run") -> ModelError:
    return ModelError(
        f"With the site {name!r} the inputs of {where} come to more than {most:,} numbers, the "
        "most supported. Give the loop a bound, or list fewer sites in `inputs`: the others are "
        "then noise, which may be of any size."
    )


def unfit_input(name: str, d: Any, reason: str) -> ModelError:
    return ModelError(
        f"The site {name!r} ({type(d).__name__}) cannot be an input: {reason}. Leave it out of "
        "`inputs`, so that it is noise, or build it from sites of simpler distributions."
    )


def no_density(name: str, reason: str) -> ModelError:
    return ModelError(
        f"The input {name!r} has no density in its own units: {reason}. Use the default method, "
        "which needs none, or change `inputs`."
    )


def misshapen_site(name: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> ModelError:
    return ModelError(
        f"With vectorized=True the site {name!r} has shape {shape}, not {expected}. Runs are "
        "stacked on the left: index with x[..., 0], reduce with x.sum(-1), and reduce over a plate "
        "with keepdim=True. Or pass vectorized=False."
    )
