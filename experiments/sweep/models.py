"""A way to draw each model, by its command-line name."""

from experiments.sweep import bridges, equity, events, firms, gaussian, particles

DRAWERS = {
    name: drawer
    for family in (events, bridges, gaussian, particles, firms, equity)
    for name, drawer in family.DRAWERS.items()
}
