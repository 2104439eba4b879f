"""Prices and curves from a result, for the command and the report alike."""
