"""The language: from the text of a model to a `Problem`."""
