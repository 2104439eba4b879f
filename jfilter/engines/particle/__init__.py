"""Sequential Monte Carlo, for models with no exact filter."""
