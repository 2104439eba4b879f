"""Chains on a grid above a barrier: firms that default when their assets first reach it."""
