"""Maximum likelihood for any model: the loop, its starts, errors and diagnostics."""
