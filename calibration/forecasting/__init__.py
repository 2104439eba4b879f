"""Forecasts, backtests and parameter uncertainty."""
