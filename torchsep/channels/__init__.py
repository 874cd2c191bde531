"""Faults of the recorder: overload, timing, gaps and changes midway."""
