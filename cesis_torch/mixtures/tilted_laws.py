"""The draws of one site under each component of a tilt, and their density ratios.

Draws are ``(rows, size)``, each from a uniform ``u``. Row ``i`` follows component ``own[i]``.
``outputs`` are those of the family's network, if it has one. Log ratios are ``(rows, size, K)``.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from cesis_torch.mixtures.tilt import Tilt, TwoNormals

LEAST_FLATTENED = 1e-20
"""A category rarer than this is taken for forbidden, as by a logit of -100, and is not explored."""

LARGEST_TILT = 60.0  # exp(θ) then neither overflows nor leaves a category without any chance.
OPEN = 2.0**-60, 1 - 2.0**-53


def draw_normal(
    tilt: Tilt, means: np.ndarray, outputs: np.ndarray | None, own: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """``means`` are ``(K, size or 1)``."""
    centre, scale = means[own], tilt.spreads[own, None]
    if outputs is not None:
        # The uniform picks one of three normals, and what is left of it draws from that one.
        two, gain = TwoNormals.of(outputs), tilt.gains[own, None]
        edge = gain * two.share
        second, bent = u < edge, u < gain
        low = np.where(bent, edge * ~second, gain)
        u = ((u - low) / (np.where(second, edge, np.where(bent, gain, 1.0)) - low)).clip(*OPEN)
        centre = np.where(bent, two.shift + second * two.offset, centre)
        scale = np.where(second, two.scale, np.where(bent, 1.0, scale))
    return centre + scale * ndtri(u)


def score_normal(
    tilt: Tilt, means: np.ndarray, outputs: np.ndarray | None, x: np.ndarray
) -> np.ndarray:
    scaled = (x[..., None] - means.T) / tilt.spreads
    terms = ((x * x)[..., None] - scaled * scaled) / 2 - tilt.log_spreads
    if outputs is None:
        return terms
    (follows, ignores), bent = tilt.log_gains, np.logaddexp(*TwoNormals.of(outputs).parts(x))
    return np.logaddexp(terms + ignores, bent[..., None] + follows)


def draw_category(
    tilt: Tilt,
    factors: np.ndarray,
    p: np.ndarray,
    outputs: np.ndarray | None,
    own: np.ndarray,
    u: np.ndarray,
) -> np.ndarray:
    """``factors`` are ``exp(θ)`` by table. The chances ``p`` may be one for all rows or draws."""
    alike = len(p) == 1 and outputs is None and len(own) > 1
    used, which = np.unique(own, return_inverse=True) if alike else (own, np.arange(len(own)))
    q = p * factors[tilt.table_of[used]]
    q /= q.sum(-1, keepdims=True)
    if outputs is not None:
        gain = tilt.gains[own, None, None]
        q = (1 - gain) * q + gain * _bent(p, outputs)
    chance, allowed = tilt.flattening[used, None, None], p > LEAST_FLATTENED
    q = (1 - chance) * q + chance / allowed.sum(-1, keepdims=True) * allowed
    return search(q.cumsum(-1), which, u)


def score_category(
    tilt: Tilt, factors: np.ndarray, p: np.ndarray, outputs: np.ndarray | None, codes: np.ndarray
) -> np.ndarray:
    rows, elements = np.arange(len(codes))[:, None], np.arange(codes.shape[1])
    by_element = factors.transpose(1, 2, 0)
    totals = (p.swapaxes(0, 1) @ by_element).swapaxes(0, 1)
    ratios = (by_element[elements % len(by_element), codes] / totals)[..., tilt.table_of]
    chosen = p[rows % len(p), elements % p.shape[1], codes][..., None]
    if outputs is not None:
        followed = _bent(p, outputs)[rows, elements, codes][..., None] / chosen
        ratios = (1 - tilt.gains) * ratios + tilt.gains * followed
    evened = (chosen > LEAST_FLATTENED) / (p > LEAST_FLATTENED).sum(-1, keepdims=True) / chosen
    return np.log((1 - tilt.flattening) * ratios + tilt.flattening * evened)


def _bent(p: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    q = p * np.exp(outputs.clip(-LARGEST_TILT, LARGEST_TILT))
    return q / q.sum(-1, keepdims=True)


def search(edges: np.ndarray, which: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The category of each ``u[i, e]`` under the running sums ``edges[which[i], e]``."""
    count = edges.shape[-1]
    at = which[:, None], np.arange(u.shape[1]) % edges.shape[1]
    marks = u * edges[(*at, -1)]
    if u.size * count <= 2**14 or count <= 4:
        return (edges[at] <= marks[..., None]).sum(-1)
    low, high = np.zeros(u.shape, np.intp), np.full(u.shape, count - 1)
    for _ in range(count.bit_length()):
        middle = (low + high) // 2
        above = edges[(*at, middle)] <= marks
        low, high = np.where(above, middle + 1, low), np.where(above, high, middle)
    return low
