# simstudy compare. docs/validation.md explains every setting.
models: ???  # outputs of simstudy fit, the smallest model first
data: null  # their cohort, for models that must be fitted again on common knots
output: null  # a CSV file
baseline: null  # for a model with a baseline of your own, its YAML file again
