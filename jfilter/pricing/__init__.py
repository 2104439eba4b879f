"""Prices: full-information values averaged over a posterior."""
