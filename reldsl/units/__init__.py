"""Units by themselves: their names, their products, and how tables spell them."""
