"""From values by dimension to values by element, which differ where a field has modes."""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.problem.random_vector import RandomVector


def random_names(vector: RandomVector) -> list[str]:
    """Of those that vary."""
    pairs = (zip(v.names, v.is_random, strict=True) for v in vector.variables)
    return [name for own in pairs for name, is_random in own if is_random]


def _by_element(vector: RandomVector, by_dimension: Array, of_fields: list[Array]) -> Array:
    own = dict(zip(vector.fields, of_fields, strict=True))
    return np.concatenate(
        [own.get(v, by_dimension[vector.rows_of[v.node]]) for v in vector.variables]
    )


def without_fields(vector: RandomVector, by_dimension: Array) -> Array:
    """NaN for their elements."""
    nothing = [np.full(len(modes), np.nan) for modes in vector.fields.values()]
    return _by_element(vector, by_dimension, nothing)


def element_directions(vector: RandomVector, direction: Array) -> Array:
    """A field keeps the length of its modes' part, in the shape that they give it."""
    shapes = []
    for variable, modes in vector.fields.items():
        shape = modes @ (own := direction[vector.rows_of[variable.node]])
        shapes.append(shape * np.linalg.norm(own) / (np.linalg.norm(shape) or 1.0))
    return _by_element(vector, direction, shapes)


def element_importances(
    vector: RandomVector, importances: Array, directions: Array, shares: Array
) -> Array:
    """That of a field's modes goes to its points as the squares of `element_directions` do, on
    average over the directions."""
    spread = []
    for variable, modes in vector.fields.items():
        own = directions[:, rows := vector.rows_of[variable.node]]
        lengths = np.maximum((own @ (modes.T @ modes) * own).sum(axis=1), np.finfo(float).tiny)
        moments = (own.T * (shares * (own**2).sum(axis=1) / lengths)) @ own
        squares = (modes @ moments * modes).sum(axis=1).clip(0)
        spread.append(importances[rows].sum() * squares / (squares.sum() or 1.0))
    return _by_element(vector, importances, spread)
