"""The filters. Each computes from a description that a model gives of itself."""
