"""The unpenalized fit of a selected model, and intervals for its effects and predictions."""
