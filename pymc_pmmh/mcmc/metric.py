"""A Gaussian approximation of the posterior, whose whitened coordinates the kernels move in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Above this many parameters a full matrix costs more than it saves.
MAX_DENSE = 300


@dataclass(frozen=True)
class Metric:
    """The map ``position = centre + root @ white``. A vector `root` stands for a diagonal."""

    centre: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray

    @classmethod
    def of(cls, centre: np.ndarray, root: np.ndarray) -> Metric:
        """Build from any square root of the covariance."""
        if root.ndim == 1:
            return cls(centre, root, 1 / root)
        scale = np.linalg.norm(root, axis=1)
        return cls(centre, root, np.linalg.inv(root / scale[:, None]) / scale)

    @property
    def is_dense(self) -> bool:
        """Whether correlations are represented."""
        return self.root.ndim == 2

    @property
    def deviations(self) -> np.ndarray:
        """The marginal standard deviations."""
        return np.linalg.norm(self.root, axis=1) if self.is_dense else self.root

    def displacement(self, white: np.ndarray) -> np.ndarray:
        """Map whitened steps, one per row, to steps of the position."""
        return white @ self.root.T if self.is_dense else white * self.root

    def whiten(self, position: np.ndarray) -> np.ndarray:
        """Map positions, one per row, to whitened coordinates."""
        offset = position - self.centre
        return offset @ self.inverse_root.T if self.is_dense else offset * self.inverse_root

    def force(self, gradient: np.ndarray) -> np.ndarray:
        """Map gradients, one per row, to whitened coordinates."""
        return gradient @ self.root if self.is_dense else gradient * self.root


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ vectors.T


def match_draws(
    old: Metric, positions: np.ndarray, gradients: np.ndarray | None, thinning: float = 1.0
) -> Metric:
    """Move a metric toward the spread of some draws.

    With gradients, the result minimises the Fisher divergence. That recovers a Gaussian from few
    draws, even correlated ones. The old metric counts as a few more draws. Without gradients,
    `thinning` draws count as one.
    """
    white = old.whiten(positions)
    mean = white.mean(axis=0)
    white = white - mean
    size = white.shape[1]
    prior = 2.0 + 0.1 * size if old.is_dense else 2.0

    def scatter(rows: np.ndarray, weight: float) -> np.ndarray:
        if old.is_dense:
            return rows.T @ rows + weight * np.eye(size)
        return (rows**2).sum(axis=0) + weight

    if gradients is None:
        weight = thinning * (2.0 + size)
        covariance = scatter(white, weight) / (len(white) + weight)
    else:
        forces = old.force(gradients)
        pull = forces.mean(axis=0)
        spread, stiffness = scatter(white, prior), scatter(forces - pull, prior)
        if old.is_dense:
            half, inverse_half = _power(stiffness, 0.5), _power(stiffness, -0.5)
            covariance = inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half
            mean = mean + covariance @ pull
        else:
            covariance = np.sqrt(spread / stiffness)
    root = old.root @ _power(covariance, 0.5) if old.is_dense else old.root * np.sqrt(covariance)
    return Metric.of(old.centre + old.displacement(mean), root)
