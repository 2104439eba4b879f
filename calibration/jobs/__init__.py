"""Batch jobs: many fits, on many devices and hosts, that survive being stopped."""
