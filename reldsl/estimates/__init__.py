"""What an engine gives: pf with its error, and the distribution of the margin."""
