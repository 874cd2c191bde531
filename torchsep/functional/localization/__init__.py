"""Directions and delays. The paper's second step is `music`."""
