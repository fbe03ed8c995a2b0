# simstudy validate. docs/validation.md explains every setting.
model: ???  # the output of simstudy fit, or its model.json
data: ???  # a second cohort, laid out as the fit's was
horizon: ???  # the time after entry
output: out/validation
seed: 1
baseline: null  # for a model with a baseline of your own, its YAML file again
