"""Studies solve variants of one model, with other values of its constants: a sweep, or a design."""
