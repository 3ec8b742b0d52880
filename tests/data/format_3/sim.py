import math


def f(X1, X2):
    return 4 - X1 - X2 - 0.3 * math.sin(1e4 * X1 + 3e4 * X2)
