"""Rating migration under a hidden economy."""
