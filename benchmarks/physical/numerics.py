"""What several solvers share."""

from collections.abc import Callable

import numpy as np

Array = np.ndarray


def scramble(*inputs: Array) -> Array:
    """Uniform on [0, 1). The same inputs give the same value, and any others an unrelated one."""
    bits = np.column_stack(inputs).astype(np.float32).view(np.uint32).astype(np.uint64)
    state = np.zeros(len(bits), np.uint64)
    for column in bits.T:
        state = (state + column) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(29)
    return (state >> np.uint64(11)) / 2.0**53


def losing(solver: Callable[..., Array], share: float) -> Callable[..., Array]:
    """The same solver of one output, which gives no value for this share of its inputs."""

    def unlucky(**inputs: Array) -> Array:
        return np.where(scramble(*inputs.values()) < share, np.nan, solver(**inputs))

    return unlucky if share else solver


def mesh_noise(size: float, *inputs: Array) -> Array:
    """A factor with this standard deviation, as when each run gets a mesh of its own."""
    return 1 + size * np.sqrt(12) * (scramble(*inputs) - 0.5)


def field_modes(points: Array, length: float, count: int) -> Array:
    """The leading modes of a field with an exponential correlation, as rows."""
    distances = np.linalg.norm(points[:, None] - points[None], axis=2)
    variances, shapes = np.linalg.eigh(np.exp(-distances / length))
    # An eigenvector's sign is arbitrary, and must not depend on the machine.
    shapes *= np.sign(np.cos(np.arange(len(points)) ** 2) @ shapes)
    return (shapes * np.sqrt(variances.clip(0))).T[::-1][:count]


def beam_element(length: float) -> Array:
    """Bending stiffness for a unit EI; deflection and rotation at each end."""
    a, b = 6 * length, 2 * length**2
    rows = [[12, a, -12, a], [a, 2 * b, -a, b], [-12, -a, 12, -a], [a, b, -a, 2 * b]]
    return np.array(rows) / length**3


def assembled(element: Array, factors: Array) -> Array:
    """The matrices of a chain of like elements, each times its factor."""
    size = 2 * factors.shape[1] + 2
    matrix = np.zeros((len(factors), size, size))
    for index, factor in enumerate(factors.T):
        own = slice(2 * index, 2 * index + 4)
        matrix[:, own, own] += factor[:, None, None] * element
    return matrix


def on_springs(matrix: Array, springs: Array) -> Array:
    """With a vertical spring at each node."""
    matrix, nodes = matrix.copy(), 2 * np.arange(springs.shape[1])
    matrix[:, nodes, nodes] += springs
    return matrix


def solved(matrix: Array, load: Array) -> Array:
    return np.linalg.solve(matrix, load[..., None])[..., 0]
