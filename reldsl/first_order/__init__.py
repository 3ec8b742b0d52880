"""Design points of a system's branches, and what FORM, SORM and the union sampler make of them."""
