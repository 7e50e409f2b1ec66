"""Input sites that the probe did not meet get their columns once a round has met them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from cesis_torch.estimation.records import Round
from cesis_torch.estimation.runs import widened
from cesis_torch.estimation.steps import known_steps, starts, visited
from cesis_torch.mixtures.tilt import Step, Tilt
from cesis_torch.model.calls.layout import MAX_WIDTH, Layout, Site
from cesis_torch.model.calls.names import element_of
from cesis_torch.model.calls.site_draws import key_of, unpack
from cesis_torch.model.errors import too_many_sites


def settled(layout: Layout, rounds: Sequence[Round]) -> tuple[Layout, tuple[Round, ...]]:
    """The layout with every site that these rounds met, and the rounds with values for all."""
    if all(r.runs.late_values is None and r.values.shape[1] == layout.width for r in rounds):
        return layout, tuple(rounds)
    # An earlier result's tilt numbers its steps otherwise than the method's tilts do.
    steps = dict.fromkeys(step for r in rounds for step in known_steps([r]))
    sites, width, end = dict(layout.by_name), layout.width, layout.dimension
    for step in steps:
        if _site_of(step, sites) is None:
            span = slice(width, width := width + math.prod(step.shape))
            if width > MAX_WIDTH:
                raise too_many_sites(step.name, MAX_WIDTH, "all runs together")
            dtype, count = getattr(torch, step.dtype), step.categories * step.one_hot
            sites[step.name] = Site(step.name, step.shape, dtype, slice(end, end), span, 0, count)
    layout = replace(
        layout, sites=tuple(sites.values()), late=len(sites) - len(layout.probed.sites)
    )
    return layout, tuple(_placed(r, layout) for r in rounds)


def _site_of(step: Step, sites: Mapping[str, Site]) -> Site | None:
    """An element of a ragged site takes one of that site's own columns, as far as those go."""
    name, index = element_of(step.name)
    if step.name not in sites and name in sites and index < (whole := sites[name]).width:
        start = whole.values.start + index
        return replace(whole, shape=(), values=slice(start, start + 1))
    return sites.get(step.name)


def _placed(round_: Round, layout: Layout) -> Round:
    runs, tilt, steps = round_.runs, round_.plan.space, known_steps([round_])
    values = widened("values", runs.values, layout.width)
    if tilt == "guided" and runs.guide_sites is not None and values is not runs.values:
        taken = unpack(runs.guide_sites)
        for site in layout.sites[len(layout.probed.sites) :]:
            if (draws := taken.get(key_of(site.name))) and draws.values.shape[1] == site.width:
                values[:, site.values] = draws.values.to(values)
    if runs.late_values is not None and isinstance(tilt, Tilt):
        probed, visits = layout.probed.by_name, visited(runs, steps, len(tilt.steps))
        widths = [0 if s.name in probed else math.prod(s.shape) for s in steps]
        sites = [_site_of(s, layout.by_name) or layout.by_name[s.name] for s in steps]
        # A site that came with another size than at first has no columns.
        fitting = np.array([*(w * (w == s.width) for w, s in zip(widths, sites, strict=True)), 0])
        targets, sources = np.array([s.values.start for s in sites]), starts(visits, widths)
        values = values.clone()
        for width in np.unique(fitting[fitting > 0]):
            row, visit = np.nonzero(fitting[visits] == width)
            to, at = targets[visits[row, visit], None], sources[row, visit, None]
            each = np.arange(width)
            values[row[:, None], to + each] = runs.late_values[row[:, None], at + each]
    return replace(round_, runs=replace(runs, values=values, late_values=None))
