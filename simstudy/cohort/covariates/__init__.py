"""From a table's columns to the model's terms, the same way for fitting and predicting."""
