"""What is learned from data, with its weights. docs/judge.md is the model card."""
