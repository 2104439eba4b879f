"""Obligors with their own features, and a frailty that they share."""
