"""A way to draw each model, by its command-line name."""

from experiments.sweep import bridges, events, firms, gaussian, particles

DRAWERS = {
    name: drawer
    for family in (events, bridges, gaussian, particles, firms)
    for name, drawer in family.DRAWERS.items()
}
