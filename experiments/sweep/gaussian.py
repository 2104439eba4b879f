from experiments.sweep.draws import Drawer

DRAWERS: dict[str, Drawer] = {}
