"""Exact filtering of linear Gaussian models."""
