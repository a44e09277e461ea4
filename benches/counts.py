"""The arithmetic and the memory traffic that each kernel's algorithm needs."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Operations for each value of a Lorenz-96 trajectory: three stages again, and four of the derivative.
TANGENT, ADJOINT = 3 * 6 + 4 * 11, 3 * 6 + 4 * 13 + 1
# Two transforms of length 1,024 at 5 n log2(n) each serve two real segments, 85% of which is kept.
FILTER = 60


@dataclass
class Count:
    operations: float
    bytes: float


def hessian(values: int) -> Count:
    """It reads or writes a trajectory-sized array 12 times."""
    return Count(values * (TANGENT + ADJOINT + 2 * FILTER + 4), 12 * 8 * values)


def saddle(values: int) -> Count:
    """It reads three such arrays, and writes two."""
    return Count(values * (TANGENT + ADJOINT + FILTER + 5), 5 * 8 * values)


def letkf(folder: Path, side: int = 256, radius: float = 15) -> Count:
    """Each point's Gram matrix, and a product with it for each Chebyshev term, from a sample of points.

    The ensemble is read or written 14 times in the whole run.
    """
    ensemble = np.load(folder / "ensemble.npy")
    observed, sigma = np.loadtxt(folder / "observations.csv", delimiter=",", skiprows=1, usecols=(1, 3)).T
    members = len(ensemble)
    anomalies = (ensemble - ensemble.mean(0))[:, observed.astype(int)] / sigma / np.sqrt(members - 1)
    operations = []
    for point in range(0, side**2, 61):
        r = 2 * np.hypot(observed % side - point % side, observed // side - point // side) / radius
        r, local = r[r < 2], anomalies[:, r < 2]
        near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
        far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * r.clip(1))
        root = np.sqrt(1 + np.linalg.norm(local * np.where(r <= 1, near, far) @ local.T))
        terms = np.log(1e-14) / np.log((root - 1) / (root + 1))
        operations.append(len(r) * members * (members + 1) + terms * 2 * members * (members + 3))
    return Count(side**2 * float(np.mean(operations)), 14 * ensemble.nbytes)
