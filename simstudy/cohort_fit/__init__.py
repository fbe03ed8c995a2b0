"""One cohort: its fit, checks, bootstrap, validation and predictions."""
