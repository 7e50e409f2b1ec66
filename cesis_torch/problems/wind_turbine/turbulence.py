"""IEC Kaimal turbulence (normal turbulence model, class B), as the turning blades meet it.

The field along the wind is a Fourier series in time and in azimuth,

    u(r, psi, t) = Re sum_m sum_f sqrt(S(f) df) [L_m(f) z_mf](r) exp(i (2 pi f t + m psi)),

with ``z`` standard complex normal, and ``L_m L_m'`` the m-th azimuthal harmonic of the coherence
between rings. On a blade ``psi = Omega t``, so each harmonic is only shifted in frequency, and the
field is never needed away from the blades.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from cesis_torch.problems.wind_turbine.blade import BLADES, RADII

LENGTH_SCALE = 340.2
HARMONICS = 10  # Up to nine a revolution: 1.8 Hz, well past both blade modes.
HIGHEST_FREQUENCY = 1.5

_BANDS = 40  # The coherence is held constant over each band of frequencies.
_DECAYS = np.geomspace(12 * 0.12 / LENGTH_SCALE, 8.0, 256)


def spectrum(frequency: Tensor, wind_speed: Tensor) -> Tensor:
    """The one-sided Kaimal spectrum, in (m/s)^2 / Hz."""
    deviation = 0.14 * (0.75 * wind_speed + 5.6)
    time_scale = LENGTH_SCALE / wind_speed
    return 4 * deviation**2 * time_scale / (1 + 6 * frequency * time_scale) ** (5 / 3)


def sample_turbulence(
    wind_speed: Tensor, rotor_speed: Tensor, duration: float, steps: int
) -> Tensor:
    """Draw ``(steps, elements, blades, n)`` gusts in m/s, from torch's global generator.

    ``wind_speed`` (m/s) and the steady ``rotor_speed`` (rad/s) are ``(n,)``, in single precision.
    """
    gusts = wind_speed.new_empty(steps, len(RADII), BLADES, len(wind_speed))
    # One at a time: a row's working arrays take nine times the memory of its gusts.
    for row in range(len(wind_speed)):
        rows = slice(row, row + 1)
        field = _draw_coefficients(wind_speed[rows], duration)
        turns = (rotor_speed[rows] * duration / math.tau).round().long()
        gusts[..., rows] = _on_blades(field, turns.tolist(), steps).permute(3, 2, 1, 0)
    return gusts


def _draw_coefficients(wind_speed: Tensor, duration: float) -> Tensor:
    """``(n, harmonics, elements, frequencies, 2)``: the last axis is the frequency's sign."""
    count = round(HIGHEST_FREQUENCY * duration)
    speed = wind_speed[:, None]
    frequency = torch.arange(1, count + 1, dtype=speed.dtype, device=speed.device) / duration
    # Halved because the real and imaginary parts each have unit variance.
    amplitude = (spectrum(frequency, speed) / duration / 2).sqrt().repeat_interleave(4, dim=1)
    decay = 12 * ((frequency / speed) ** 2 + (0.12 / LENGTH_SCALE) ** 2).sqrt()
    level = ((decay / _DECAYS[0]).log() / math.log(_DECAYS[1] / _DECAYS[0])).round().long()
    factors = _coherence_factors(speed.device)

    field = speed.new_empty(len(speed), HARMONICS, len(RADII), 4 * count).normal_()
    edges = np.unique(np.geomspace(1, count + 1, _BANDS + 1).round().astype(int)) - 1
    for low, high in pairwise(edges.tolist()):
        band = field[..., 4 * low : 4 * high]
        band.copy_(factors[level[:, (low + high) // 2]] @ band)
    field *= amplitude[:, None, None]
    return torch.view_as_complex(field.unflatten(-1, (count, 2, 2)))


def _on_blades(field: Tensor, turns: list[int], steps: int) -> Tensor:
    """``(n, blades, elements, steps)`` series, for rotors that make ``turns`` revolutions."""
    count = field.shape[-2]
    mean = torch.zeros_like(field[..., :1, 0])
    ascending = torch.cat([field[..., 1].flip(-1), mean, field[..., 0]], dim=-1)
    # Harmonics three apart have the same phase from blade to blade, so they can be summed first.
    shifted = field.new_zeros(len(field), BLADES, len(RADII), steps)
    for row, shift in enumerate(turns):
        for m in range(HARMONICS):
            target, source = shifted[row, m % BLADES], ascending[row, m]
            start = m * shift - count
            negative = max(-start, 0)
            target[:, steps - negative :] += source[:, :negative]
            target[:, start + negative : start + 2 * count + 1] += source[:, negative:]
    index = torch.arange(BLADES, dtype=torch.float32, device=field.device)
    phases = (1j * math.tau / BLADES * index * index[:, None]).exp()
    by_blade = (phases @ shifted.flatten(2)).view_as(shifted)
    return torch.fft.ifft(by_blade, norm="forward").real


@cache
def _coherence_factors(device: torch.device) -> Tensor:
    """``L_m`` for the coherence ``exp(-decay * distance)``: ``(decays, harmonics, E, E)``."""
    azimuth = np.linspace(0, math.tau, 512, endpoint=False)
    distance = np.abs(RADII[:, None, None] - RADII[:, None] * np.exp(1j * azimuth))
    cosines = np.cos(azimuth[:, None] * np.arange(HARMONICS)) / len(azimuth)
    cosines[:, 1:] *= 2  # Harmonic m stands for -m too.
    harmonics = np.stack([np.exp(-decay * distance) @ cosines for decay in _DECAYS])
    factors = np.linalg.cholesky(np.moveaxis(harmonics, -1, 1))
    return torch.tensor(factors, dtype=torch.float32, device=device)
