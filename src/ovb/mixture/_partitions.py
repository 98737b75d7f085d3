"""Guesses at how points divide, to start the moves from. None depends on the points' order or units."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ovb.base._types import Array

# What halving one Gaussian costs a point: log 2 for its label, less what the narrower halves gain.
_HALVING_LOSS = round(math.log(2) + math.log(1 - 2 / math.pi) / 2, 2)
_EM_ROUNDS = 25
_LLOYD_ROUNDS = 10
_ALIKE = 0.9  # two cuts that agree on this share of the points are one


def _standardise(points: Array, weights: Array) -> Array:
    """Each column with a weighted mean of 0 and variance of 1."""
    centred = points - weights @ points / weights.sum()
    spread = np.sqrt(weights @ centred**2 / weights.sum())
    return centred / np.where(spread > 0, spread, 1)


def _best_cuts(projections: Array, weights: Array) -> tuple[Array, Array]:
    """For each column, the cut at which two Gaussians of one variance gain most over one, and that gain."""
    order = np.argsort(projections, axis=0)
    ranked = np.take_along_axis(projections, order, axis=0)
    mass = weights[order] / weights.sum()
    share = np.clip(mass.cumsum(axis=0)[:-1], 1e-12, 1 - 1e-12)
    explained = (mass * ranked).cumsum(axis=0)[:-1] ** 2 / (share * (1 - share))
    entropy = -share * np.log(share) - (1 - share) * np.log1p(-share)
    gains = -entropy - 0.5 * np.log(np.maximum(1 - explained, 1e-12))
    # Cutting a single Gaussian loses less in a tail than at the middle. Adding back about that loss makes the
    # cuts comparable.
    gains += _HALVING_LOSS * 2 * np.sqrt(share * (1 - share))
    gains[np.minimum(share, 1 - share) * weights.sum() < 0.5 * weights.max()] = -np.inf
    best = gains.argmax(axis=0)
    columns = np.arange(projections.shape[1])
    return (ranked[best, columns] + ranked[best + 1, columns]) / 2, gains[best, columns]


class _Cuts(NamedTuple):
    whitened: Array  # (n, rank): with unit covariance
    sides: Array  # (n, directions): the best cut along each
    gains: Array  # (directions,)


def _cuts(points: Array, weights: Array) -> _Cuts | None:
    """Along the principal axes, those of the fourth moments, and the coordinates'. None for a point."""
    members = weights > 1e-3 * weights.max()
    if members.sum() < 2:
        return None
    standard = _standardise(points, weights)
    mass = weights[members]
    inside = standard[members]
    sizes, axes = np.linalg.eigh((inside.T * mass) @ inside / mass.sum())
    if sizes[-1] <= 0:
        return None
    white = (axes / np.sqrt(np.maximum(sizes, 1e-300)))[:, sizes > 1e-9 * sizes[-1]]
    whitened = inside @ white
    # Clusters can hide along a short axis, where fourth moments still show them (Cardoso, 1989).
    fourth = np.linalg.eigh((whitened.T * mass * (whitened**2).sum(axis=1)) @ whitened)[1]
    directions = np.column_stack([white[:, ::-1], white @ fourth, np.eye(points.shape[1])])
    projections = _standardise(standard @ directions, weights * members)
    cuts, gains = _best_cuts(projections[members], mass)
    return _Cuts(standard @ white, projections > cuts, gains)


def _different(sides: Array, gains: Array, weights: Array, count: int) -> list[int]:
    """Up to `count` columns of `sides` that cut in different ways, those that gain most first."""
    found: list[int] = []
    for column in np.argsort(-gains, kind="stable"):
        if len(found) == count or not np.isfinite(gains[column]):
            break
        overlaps = weights @ (sides[:, found] == sides[:, [column]]) / weights.sum()
        if (np.maximum(overlaps, 1 - overlaps) < _ALIKE).all():
            found.append(column)
    return found


def halvings(points: Array, weights: Array, count: int) -> list[Array]:
    """Up to `count` different ways to cut the weighted points in two, the most promising first."""
    if (cuts := _cuts(points, weights)) is None:
        return []
    return [cuts.sides[:, j] for j in _different(cuts.sides, cuts.gains, weights, count)]


def tied_halvings(points: Array, weights: Array, count: int) -> list[Array]:
    """Likewise, as probabilities: two Gaussians with one covariance, by EM from a cut along every axis.

    For whitened points, with shares p and 1 - p whose means differ by d, that covariance is I - p (1 - p) d
    d'. So only the projection on d matters, and all the starts can run side by side.
    """
    if (cuts := _cuts(points, weights)) is None:
        return []
    whitened = cuts.whitened
    mass = weights / weights.sum()
    shares = np.column_stack([cuts.sides, whitened > 0]).astype(float)
    for _ in range(_EM_ROUNDS):
        p = np.clip(mass @ shares, 1e-9, 1 - 1e-9)
        gap = (whitened.T * mass) @ shares / (p * (1 - p))
        length = (gap**2).sum(axis=0)
        left = np.maximum(1 - p * (1 - p) * length, 1e-9)  # of the variance along d
        along = whitened @ gap
        logits = (along - (0.5 - p) * length) / left + np.log(p / (1 - p))
        shares = expit(logits)
    first = np.log1p(-p) - (along + p * length) ** 2 / (2 * left * np.maximum(length, 1e-300))
    gains = mass @ (first + np.logaddexp(0, logits)) - np.log(left) / 2
    gains[np.minimum(p, 1 - p) * weights.sum() < 0.5 * weights.max()] = -np.inf
    return [shares[:, j] for j in _different(shares > 0.5, gains, weights, count)]


def k_means(points: Array, weights: Array, count: int) -> Array:
    """Labels of up to `count` cells, made by halving the widest cell and then by Lloyd's iterations."""
    standard = _standardise(points, weights)
    labels = np.zeros(len(points), int)

    def centres() -> Array:
        mass = (labels == np.unique(labels)[:, None]) * (weights + 1e-300)
        return mass @ standard / mass.sum(axis=1, keepdims=True)

    for label in range(1, count):
        offsets = standard - centres()[np.unique(labels, return_inverse=True)[1]]
        widest = labels == np.bincount(labels, weights * (offsets**2).sum(axis=1)).argmax()
        axis = np.linalg.eigh((offsets[widest].T * weights[widest]) @ offsets[widest])[1][:, -1]
        labels[widest & (offsets @ axis > 0)] = label
    for _ in range(_LLOYD_ROUNDS):
        means = centres()
        labels = ((means**2).sum(axis=1) - 2 * standard @ means.T).argmin(axis=1)
    return np.unique(labels, return_inverse=True)[1]
