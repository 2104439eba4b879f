"""One file per model: parameters, constraints, simulation and its engine."""
