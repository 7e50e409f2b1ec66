"""Split weighted points into the regions that valleys of low density set apart.

The points are in coordinates where the inputs' own distribution is about standard normal. A
kernel density is followed along a graph of near neighbours. Going down from the peaks, two
regions merge where they meet, unless the valley between them is both deep and beyond chance.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

LANDMARKS = 1600  # Time and memory grow with its square.
NEIGHBOURS = 8  # Enough to follow a ridge; a spanning tree links what they leave apart.
PLAIN_DIMENSIONS = 3  # Up to here a kernel density needs no projection.
MAX_DIRECTIONS = 12  # In more, distances between the landmarks say little.
BANDWIDTHS = (0.8, 0.4, 0.2, 0.1, 0.03)  # From the prior's own scale to that of a far, thin tail.
VALLEY_DEPTH = 0.25  # Of the lower peak. A shallower dip is a bump within one region.
STANDARD_ERRORS = 3.0  # Many valleys are tried, so two would often split by chance.


def split(points: Floats, weights: Floats) -> tuple[Indices, Indices]:
    """Label ``(n, dimension)`` points from 0 up; also give the row at each region's peak."""
    # Runs repeated at one point count as one heavy run, or they would pass for a sharp peak.
    firsts = np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(1)))
    chosen, masses = _landmarks(np.add.reduceat(weights, firsts))
    rows = firsts[chosen]
    reduced = points @ _informative_directions(points[rows], masses)
    landmarks = reduced[rows]
    squares = cdist(landmarks, landmarks, "sqeuclidean")
    edges = _edges(squares)
    midway = cdist(landmarks[edges].mean(1), landmarks, "sqeuclidean").astype(np.float32)
    # Wide kernels find regions with few runs, narrow ones tell close regions apart.
    candidates = [_peaks(squares, midway, edges, masses, width) for width in BANDWIDTHS]
    peak_of = max(candidates, key=lambda peaks: len(np.unique(peaks)))
    peaks, labels = np.unique(peak_of, return_inverse=True)
    if len(peaks) == 1:
        return np.zeros(len(points), dtype=np.intp), rows[peaks]
    return labels[KDTree(landmarks).query(reduced)[1]], rows[peaks]


def _landmarks(weights: Floats) -> tuple[Indices, Floats]:
    """A systematic sample of the rows, with masses that stand for all of them.

    Sampling by the root of the weight keeps more of a minor region than its share.
    """
    roots = np.sqrt(weights)
    expected = roots * (LANDMARKS / roots.sum())
    chances = np.minimum(expected, 1.0) if len(weights) > LANDMARKS else np.sign(weights)
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    masses = weights[rows] / chances[rows]
    return rows, masses / masses.sum()


def _informative_directions(points: Floats, masses: Floats) -> Floats:
    """A basis of the directions in which the points are not standard normal.

    Distances over many irrelevant inputs would hide the valleys.
    """
    dimension = points.shape[1]
    if dimension <= PLAIN_DIMENSIONS:
        return np.eye(dimension)
    # Evened out, so that one heavy run does not pass for a direction.
    even = np.minimum(masses, 2 / len(masses))
    even /= even.sum()
    size = 1 / np.square(even).sum()
    _, spreads, directions = np.linalg.svd(np.sqrt(even)[:, None] * points, full_matrices=False)
    # Pure noise has spreads within 1 +/- sqrt(dimension / size) (Marchenko and Pastur).
    excess = np.abs(spreads - 1) - 1.1 * math.sqrt(dimension / size) - 3 / math.sqrt(size)
    if dimension >= size / 2:
        excess[spreads < 1] = -math.inf
    best = np.argsort(-excess)[: np.clip((excess > 0).sum(), 1, MAX_DIRECTIONS)]
    # An input with two humps can have the usual spread, but its kurtosis is low.
    squares = np.square(points - even @ points)
    humped = even @ squares**2 < (3 - 3 * math.sqrt(24 / size)) * (even @ squares) ** 2
    axes = np.flatnonzero(humped)[:MAX_DIRECTIONS, None] == np.arange(dimension)
    _, lengths, basis = np.linalg.svd(np.vstack([directions[best], axes]), full_matrices=False)
    return basis[lengths > 0.5].T


def _edges(squares: Floats) -> Indices:
    """``(edges, 2)`` pairs of near neighbours, with a spanning tree so that all are linked."""
    nearest = np.argsort(squares, axis=1)[:, : NEIGHBOURS + 1]
    near = np.stack([np.indices(nearest.shape)[0].ravel(), nearest.ravel()], axis=1)
    # To SciPy a length of zero is no edge. A constant added to all leaves the tree the same.
    tree = np.stack(csgraph.minimum_spanning_tree(squares + 1).nonzero(), axis=1)
    pairs = np.unique(np.sort(np.vstack([near, tree]), axis=1), axis=0)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _kernel(squares: NDArray[np.floating], width: float) -> NDArray[np.floating]:
    return np.exp(np.maximum(squares * (-0.5 / width**2), -40))  # Underflow is slow.


def _peaks(
    squares: Floats, midway: NDArray[np.float32], edges: Indices, masses: Floats, width: float
) -> Indices:
    """For each landmark, the landmark at the peak of its region."""
    kernel = _kernel(squares, width)
    np.fill_diagonal(kernel, kernel.min())  # A run is no evidence for a peak at itself.
    density = kernel @ masses
    local_mass = kernel @ np.square(masses) / density
    grain = np.square(kernel) @ np.square(masses) / density  # What one run adds, typically.
    saddle = np.minimum(_kernel(midway, width) @ masses.astype(np.float32), density[edges].min(1))
    # As for a count, the root of a density has the standard error sqrt(grain) / 2.
    margin = STANDARD_ERRORS / 2 * np.sqrt(grain)
    least_root = (np.sqrt(density) - margin).tolist()

    regions = DisjointSet(range(len(masses)))
    peak = list(range(len(masses)))
    order = np.argsort(-saddle, kind="stable")
    for (left, right), height in zip(edges[order].tolist(), saddle[order].tolist(), strict=True):
        if regions.connected(left, right):
            continue
        low, high = sorted((peak[regions[left]], peak[regions[right]]), key=least_root.__getitem__)
        # Where runs are heavy they are sparse, and a gap proves less. A long gap proves more.
        coarseness = max(1.0, max(masses[left], masses[right]) / local_mass[low])
        empty_cells = max(1.0, math.sqrt(squares[left, right]) / (3 * width))
        most_root = math.sqrt(height) + margin[low] * math.sqrt(coarseness / empty_cells)
        if height > VALLEY_DEPTH * density[low] or least_root[low] <= most_root:
            regions.merge(left, right)
            peak[regions[left]] = high
    return np.array([peak[regions[row]] for row in range(len(masses))])
