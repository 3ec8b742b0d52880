def run(**inputs):
    assert all(type(value) is float for value in inputs.values())
    return {"y": [0, inputs["function"] - 1], "quantile": -inputs["import"]}
