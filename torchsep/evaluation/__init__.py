"""Scenes with known answers, their scores, and the report page."""
