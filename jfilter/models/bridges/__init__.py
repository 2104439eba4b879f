"""Information about a payment or a default, as a random bridge."""
