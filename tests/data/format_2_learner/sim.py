def f(X1, X2):
    return 3 - X1 + 0.3 * abs(X2) ** 1.5
