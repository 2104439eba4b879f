"""Exact filtering of a hidden Markov chain in continuous time."""
