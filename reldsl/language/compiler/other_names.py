"""What other tools call our functions, families and parameters, and what to do about those we lack.

Keys are in lower case and without separators. A synonym means exactly the same.
"""

FUNCTION_SYNONYMS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    "sine": "sin",
    "cosine": "cos",
    "ln": "log",
    "average": "mean",
    "avg": "mean",
    "product": "prod",
    "sumproduct": "dot",
    "ceiling": "ceil",
    "sgn": "sign",
    "fabs": "abs",
    "minimum": "min",
    "maximum": "max",
    "deg2rad": "radians",
    "sorted": "sort",
    **dict.fromkeys(("len", "numel"), "length"),
    "modulo": "mod",
    "fractile": "quantile",
    "interpolate": "interp",
    **dict.fromkeys(("normcdf", "normsdist"), "normal_cdf"),
    "normsinv": "normal_quantile",
}
FUNCTION_HELP = {
    **dict.fromkeys(("pow", "power"), "write x^y"),
    **dict.fromkeys(("degrees", "rad2deg"), "write x * 180 / pi, or x * 1 [rad] to give it a unit"),
    "at_least": "use it in 'system'",
    "probability": "use it in 'show', as in: show p = probability(a > b)",
    **dict.fromkeys(("pf", "beta"), "use it in 'show', 'require' or 'minimize'"),
    "sobol": "use it in 'show', as in: show shares = sobol(y)",
    "log2": "write log(x) / log(2)",
    "cot": "write 1 / tan(x)",
    "median": "for a distribution's median, write quantile(X, 0.5)",
}
FAMILY_SYNONYMS = {
    **dict.fromkeys(("gauss", "gaussian", "norm"), "Normal"),
    **dict.fromkeys(("student", "t"), "StudentT"),
    **dict.fromkeys(("generalizedextremevalue", "generalisedextremevalue"), "GEV"),
    **dict.fromkeys(("gpd", "genpareto", "generalisedpareto"), "GeneralizedPareto"),
    "categorical": "Discrete",
    "binom": "Binomial",
    "lognorm": "LogNormal",
    "gumbelmax": "Gumbel",
    "weibullmin": "Weibull",
    "fréchet": "Frechet",
    "expon": "Exponential",
    "triangle": "Triangular",
    "rectangular": "Uniform",
}
PARAMETER_SYNONYMS = {
    **dict.fromkeys(("sd", "stdev", "stddev", "stdv"), "std"),
    "cv": "cov",
    "fractile": "quantile",
    "probabilities": "weights",
    "location": "loc",
    "min": "lower",
    "max": "upper",
}
# For any other family these letters mean something else.
NORMAL_PARAMETER_SYNONYMS = {"mu": "mean", "loc": "mean", "sigma": "std", "scale": "std"}
