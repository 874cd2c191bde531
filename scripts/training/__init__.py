"""The recipe for the judge's weights. docs/judge.md describes it."""
