def f(P):
    with open("level" + ".txt") as file:
        return float(file.read()) - P[0] if P[1] > -2.5 else None
