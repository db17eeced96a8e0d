"""A steel shaft of 1.5 m with a disc, on two cross-coupled bearings, under its unbalance."""

import numpy as np

LENGTH, RADIUS, DENSITY, MODULUS = 1.5, 0.025, 7800.0, 2.1e11
# The tables of a cubic beam element, on the deflection and the slope at each end.
BENDING = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
MOVING = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
TURNING = [[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]


def shaft_matrices(elements=41, cross=2e6, rotary=True, speed=400.0):
    """`M`, `C`, `A`, the loads with their signals, and the rows that read the disc.

    Without `rotary` inertia, the shaft's mass is lumped on its deflections.
    """
    h, area, inertia = LENGTH / elements, np.pi * RADIUS**2, np.pi * RADIUS**4 / 4
    size, powers = 2 * elements + 2, np.outer([1, h, 1, h], [1, h, 1, h])

    def assembled(factor, table):
        matrix = np.zeros((size, size))
        for first in range(0, size - 2, 2):
            matrix[first : first + 4, first : first + 4] += factor * powers * table
        return matrix

    stiffness = assembled(MODULUS * inertia / h**3, BENDING)
    turning = rotary * assembled(DENSITY * inertia / 30 / h, TURNING)
    table = np.array(MOVING) / 420 if rotary else np.diag([0.5, 0, 0.5, 0])
    deflection, slope = np.eye(size)[2 * (elements // 3) :][:2]
    mass = assembled(DENSITY * area * h, table) + turning + np.diag(20 * deflection + 0.15 * slope)
    bearings = np.diag(1.0 * np.isin(np.arange(size), [0, size - 2]))
    same, skew = np.eye(2), np.array([[0, 1], [-1, 0]])  # Between the two planes.
    A = np.kron(same, stiffness) + np.kron(2e7 * same + cross * skew, bearings)
    C = np.kron(speed * skew, 2 * turning + np.diag(0.3 * slope)) + np.kron(2e4 * same, bearings)
    y, z = np.kron(same, deflection)
    loads = [(100 * y, lambda t: np.cos(speed * t)), (100 * z, lambda t: np.sin(speed * t))]
    return np.kron(same, mass), C, A, loads, {"y": y, "z": z}
