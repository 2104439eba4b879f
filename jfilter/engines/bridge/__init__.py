"""Random bridges: Lévy processes reweighted so that their end point has a chosen law."""
