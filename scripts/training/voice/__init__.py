"""The recipe for the voice network. docs/voice.md says how to run it."""
