"""Fits and jobs, and their forms as text, HTML and files."""
