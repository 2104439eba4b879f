"""Exact filtering of a Cox process whose intensity is a CIR process."""
