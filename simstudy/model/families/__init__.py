"""The paper's illness-death model, and its variants."""
