"""The draws of one site under each component of a tilt, and their density ratios.

A component's law has three branches: the flattened one, the family's network, and its table. A
draw's uniform ``u`` picks the branch, and what is left of it draws from that one.

Draws are ``(rows, size)``, and row ``i`` follows component ``own[i]``. ``outputs`` are those of the
family's network, if it has one. Log ratios are ``(rows, size, K)``.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from cesis_torch.mixtures.tilt import Tilt, TwoNormals

LEAST_FLATTENED = 1e-20
"""A category rarer than this is taken for forbidden, as by a logit of -100, and is not explored."""

LARGEST_TILT = 60.0  # exp(θ) then neither overflows nor leaves a category without any chance.
LARGEST_EXPONENT = 600.0  # A ratio past exp(±600) is as good as infinite, or 0.
OPEN = 2.0**-60, 1 - 2.0**-53


def _split(u: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flags that hold with this ``chance``, and uniforms that are independent of them."""
    below = u < chance
    return below, (np.where(below, u, u - chance) / np.where(below, chance, 1 - chance)).clip(*OPEN)


def _mixed(
    tilt: Tilt, by_table: np.ndarray, by_network: np.ndarray | None, flattened: np.ndarray
) -> np.ndarray:
    """Each component's log ratio, from the ratios of the three branches."""
    ratios = by_table[..., tilt.table_of]
    if by_network is not None:
        ratios = (1 - tilt.gains) * ratios + tilt.gains * by_network[..., None]
    return np.log((1 - tilt.flattening) * ratios + tilt.flattening * flattened[..., None])


def draw_normal(
    tilt: Tilt, means: np.ndarray, outputs: np.ndarray | None, own: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """``means`` are ``(tables, size or 1, 1)``."""
    flat, u = _split(u, tilt.flattening[own, None])
    centre, scale = means[tilt.table_of[own], :, 0], np.ones(1)
    if outputs is not None:
        two, (guided, u) = TwoNormals.of(outputs), _split(u, tilt.gains[own, None] * ~flat)
        second, u = _split(u, two.share * guided)
        centre = np.where(guided, two.shift + second * two.offset, centre)
        scale = np.where(second, two.scale, 1.0)
    return centre * ~flat + np.where(flat, tilt.spread, scale) * ndtri(u)


def score_normal(
    tilt: Tilt, means: np.ndarray, outputs: np.ndarray | None, x: np.ndarray
) -> np.ndarray:
    def exp(exponent: np.ndarray) -> np.ndarray:
        return np.exp(exponent.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT))

    theta = means[..., 0].T
    guided = None if outputs is None else np.add(*map(exp, TwoNormals.of(outputs).parts(x)))
    wide = exp(x * x * (1 - tilt.spread**-2) / 2) / tilt.spread
    return _mixed(tilt, exp(theta * (x[..., None] - theta / 2)), guided, wide)


def draw_category(
    tilt: Tilt,
    factors: np.ndarray,
    p: np.ndarray,
    outputs: np.ndarray | None,
    own: np.ndarray,
    u: np.ndarray,
) -> np.ndarray:
    """``factors`` are ``exp(θ)`` by table. The chances ``p`` may be one for all rows or draws."""
    flat, u = _split(u, tilt.flattening[own, None])
    tables, rows = tilt.table_of[own], np.arange(len(own))
    used, which = tables, rows
    if outputs is None and len(p) == 1 < len(own):
        used, which = np.unique(tables, return_inverse=True)
    factors = factors[used]
    if outputs is not None:
        guided, u = _split(u, tilt.gains[own, None] * ~flat)
        factors = np.where(guided[..., None], _factors(outputs), factors)
    q = p * factors
    codes = search(q.cumsum(-1, out=q), which, u)
    if (some := flat.any(1)).any():
        allowed = (p[some] if len(p) > 1 else p) > LEAST_FLATTENED
        even = search(allowed.cumsum(-1), rows[: some.sum()] % len(allowed), u[some])
        codes[flat] = even[flat[some]]
    return codes


def score_category(
    tilt: Tilt, factors: np.ndarray, p: np.ndarray, outputs: np.ndarray | None, codes: np.ndarray
) -> np.ndarray:
    rows, elements = np.arange(len(codes))[:, None], np.arange(codes.shape[1])
    by_element = factors.transpose(1, 2, 0)
    totals = (p.swapaxes(0, 1) @ by_element).swapaxes(0, 1)
    guided = None
    if outputs is not None:
        own = _factors(outputs)
        guided = own[rows, elements, codes] / np.einsum("...k,...k", own, p)
    chosen = p[rows % len(p), elements % p.shape[1], codes]
    even = (chosen > LEAST_FLATTENED) / (p > LEAST_FLATTENED).sum(-1) / chosen
    return _mixed(tilt, by_element[elements % len(by_element), codes] / totals, guided, even)


def score_by_lookup(
    tilt: Tilt, factors: np.ndarray, p: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """``(rows, K)`` sums of the same, for rows that share ``p``. Each category is scored once."""
    (rows, size), count = codes.shape, p.shape[-1]
    every = np.arange(count)[:, None].repeat(size, 1)
    with np.errstate(divide="ignore", invalid="ignore"):  # No run has a category with no chance.
        terms = score_category(tilt, factors, p, None, every).reshape(count * size, -1)
    cells = (codes * size + np.arange(size)).ravel()
    drawn = np.ones(codes.size), cells, size * np.arange(rows + 1)
    return sparse.csr_array(drawn, (rows, len(terms))) @ terms


def _factors(outputs: np.ndarray) -> np.ndarray:
    return np.exp(outputs.clip(-LARGEST_TILT, LARGEST_TILT))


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
