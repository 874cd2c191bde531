"""The recipe for the two networks that follow people through a meeting: `activity` and `linking`."""
