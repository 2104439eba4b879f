"""Defaults counted by period and grade."""
