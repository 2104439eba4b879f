"""The quadrature engine: one hidden factor, on nodes that follow the quotes from date to date."""
