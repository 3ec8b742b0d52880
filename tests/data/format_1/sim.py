def f(P):
    return 2 - P[0] if P[1] > -2.5 else None
