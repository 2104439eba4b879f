"""Yields and spreads by maturity."""
