def f(X1, X2):
    return X1 + X2**2
