"""Users' lists of recordings and of turns."""
