"""Reads and writes audio."""
