"""State-space models whose terms are the user's own."""
