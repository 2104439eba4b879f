"""The filters, and the numerics they share."""
