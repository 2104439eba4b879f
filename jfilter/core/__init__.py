"""What every model and engine is made of, and the capabilities that they may declare."""
