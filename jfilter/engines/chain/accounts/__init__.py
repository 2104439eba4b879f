"""A chain on a grid whose state sets a firm's assets, and is revealed by its accounts."""
