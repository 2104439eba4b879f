"""Engines for a firm whose equity is a call on its assets."""
