"""Distribution families, copulas and random fields, as maps from normal scores."""
