"""Small physical solvers with the habits of real ones, and their models in `models/`.

Every function takes many points at once: its arguments have a leading axis of points.
"""
