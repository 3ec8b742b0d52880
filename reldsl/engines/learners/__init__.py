"""What the recipes of the learning engines share, for each variant."""
