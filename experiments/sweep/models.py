"""A way to draw each model, by its command-line name."""

from experiments.sweep import bridges, equity, events, firms, gaussian, panels, particles

DRAWERS = {
    name: drawer
    for family in (events, bridges, gaussian, particles, firms, equity, panels)
    for name, drawer in family.DRAWERS.items()
}
