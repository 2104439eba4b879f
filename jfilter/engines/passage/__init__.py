"""First passage: a firm's distance to its default barrier, on a grid that follows the posterior."""
