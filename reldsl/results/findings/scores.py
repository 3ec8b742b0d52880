"""From directions in standard space to each variable's own normal score, through the copula."""

import numpy as np

from reldsl.problem.random_vector import RandomVector
from reldsl.support.arrays import Array

# Sensitivities this large need a mode of the correlation with a variance below 1e-4, and are noise.
_AMPLIFIED = 1e4
_WEAKEST_MODE = 0.01


def is_exchangeable(vector: RandomVector, order: Array) -> bool:
    """Whether the scores have the same joint distribution when put in this order."""
    linked, matrix = vector.copula
    if not all(np.isin(order[rows], rows).all() for rows, _ in vector.copula_blocks):
        return False
    if not np.isin(order[linked], linked).all():
        return False
    places = np.searchsorted(linked, order[linked])
    return bool(np.allclose(matrix[np.ix_(places, places)], matrix, rtol=0, atol=1e-9))


def importances_along(vector: RandomVector, directions: Array, points: Array) -> Array:
    gamma = score_slopes(vector, directions, points)
    return gamma**2 / (gamma**2).sum(axis=1, keepdims=True)


def score_slopes(vector: RandomVector, directions: Array, points: Array) -> Array:
    """For each direction at its point, the progress along it for a unit of each variable's own
    score. That does not depend on the order of declaration."""
    gamma, linked = directions.astype(float), vector.copula[0]
    if len(linked):
        gamma[:, linked] = np.linalg.solve(vector.cholesky.T, gamma[:, linked].T).T
        if (is_noise := (gamma**2).sum(axis=1) > _AMPLIFIED).any():
            gamma[is_noise] = steady_score_slopes(vector, directions[is_noise])
    for rows, copula in vector.copula_blocks:
        inverses = np.linalg.pinv(copula.jacobians(points.T[rows]))
        gamma[:, rows] = np.einsum("pij,pi->pj", inverses, directions[:, rows])
    return gamma


def copula_slopes(vector: RandomVector, u: Array) -> Array:
    """The slopes of the logarithm of the copula's density in each score, with one row a point."""
    z, slopes, linked = vector.to_scores(u), np.zeros_like(u), vector.copula[0]
    if len(linked):
        slopes[:, linked] = z[:, linked] - np.linalg.solve(vector.cholesky.T, u[:, linked].T).T
    for rows, copula in vector.copula_blocks:
        slopes[:, rows] = copula.log_density_slopes(z.T[rows]).T
    return slopes


def given_spreads(vector: RandomVector) -> Array:
    """The standard deviation of each score given all others. NaN under a copula that is not Gaussian."""
    spreads, linked = np.ones(vector.dimension), vector.copula[0]
    if len(linked):
        spreads[linked] = 1 / np.linalg.norm(np.linalg.inv(vector.cholesky), axis=0)
    for rows, _ in vector.copula_blocks:
        spreads[rows] = np.nan
    return spreads


def steady_score_slopes(vector: RandomVector, directions: Array) -> Array:
    """Variables that are almost fully correlated share theirs: telling them apart would
    amplify the noise in a direction without bound."""
    gamma, (linked, matrix) = vector.correlated(directions), vector.copula
    if len(linked):
        variances, modes = np.linalg.eigh(matrix)
        gamma[:, linked] = gamma[:, linked] @ modes / variances.clip(_WEAKEST_MODE) @ modes.T
    return gamma


def random_names(vector: RandomVector) -> list[str]:
    """The names of the elements that vary."""
    pairs = (zip(v.names, v.is_random, strict=True) for v in vector.variables)
    return [name for pair in pairs for name, is_random in pair if is_random]


def _by_element(vector: RandomVector, by_dimension: Array, of_fields: list[Array]) -> Array:
    by_field = dict(zip(vector.fields, of_fields, strict=True))
    return np.concatenate(
        [by_field.get(v, by_dimension[vector.rows_of[v.node]]) for v in vector.variables]
    )


def without_fields(vector: RandomVector, by_dimension: Array) -> Array:
    """Values by element, with NaN for those of fields."""
    nothing = [np.full(len(modes), np.nan) for modes in vector.fields.values()]
    return _by_element(vector, by_dimension, nothing)


def element_directions(vector: RandomVector, direction: Array) -> Array:
    """A field keeps the length of its modes' part, in the shape that they give it."""
    shapes = []
    for variable, modes in vector.fields.items():
        shape = modes @ (part := direction[vector.rows_of[variable.node]])
        shapes.append(shape * np.linalg.norm(part) / (np.linalg.norm(shape) or 1.0))
    return _by_element(vector, direction, shapes)


def element_importances(
    vector: RandomVector, importances: Array, directions: Array, shares: Array
) -> Array:
    """Importances by element. That of a field's modes goes to its points as the squares of
    `element_directions` do, on average over the directions."""
    spread = []
    for variable, modes in vector.fields.items():
        parts = directions[:, rows := vector.rows_of[variable.node]]
        lengths = np.maximum((parts @ (modes.T @ modes) * parts).sum(axis=1), np.finfo(float).tiny)
        moments = (parts.T * (shares * (parts**2).sum(axis=1) / lengths)) @ parts
        squares = (modes @ moments * modes).sum(axis=1).clip(0)
        spread.append(importances[rows].sum() * squares / (squares.sum() or 1.0))
    return _by_element(vector, importances, spread)
