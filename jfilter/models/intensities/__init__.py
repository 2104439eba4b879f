"""Events whose hidden intensity moves continuously."""
