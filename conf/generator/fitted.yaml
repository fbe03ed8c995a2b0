# A study shaped like a cohort. docs/generators.md explains how.
label: fitted
model: ???  # the output of simstudy fit
data: ???  # the table that it was fitted to
