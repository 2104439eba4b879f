"""The registry of models: how each is named, read, started, summarised and loaded."""
