"""Audio, lists of recordings, and results on disk."""
