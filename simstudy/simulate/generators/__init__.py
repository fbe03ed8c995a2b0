"""The generators of data: the paper's, one shaped like a fitted cohort, and a user's own."""
