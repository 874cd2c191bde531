"""Scenes with known answers, and scores for them and for recordings that have none."""
