"""Padded batches of what a filter sees."""
