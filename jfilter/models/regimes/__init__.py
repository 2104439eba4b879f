"""Events and samples under a hidden regime."""
