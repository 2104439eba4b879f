"""A folder for each family, and a file for each model."""
