"""The ask/tell learner, and the parts from which a recipe puts it together."""
