"""Users' files and frames, turned into observations."""
