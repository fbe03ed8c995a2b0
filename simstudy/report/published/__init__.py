"""The values that the paper reports, and when ours can stand beside them."""
