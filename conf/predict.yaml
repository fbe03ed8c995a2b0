# simstudy predict. docs/settings.md explains every setting.
defaults:
  - file
  - _self_

model: ???  # the output of simstudy fit, or its model.json
data: ???
start: null  # a time or a column; by default 0, if the fit had no delayed entry
horizon: null  # a time, a list of times, or a column
after: null  # in place of horizon, the time from start
beyond: null  # refuse (the default), or empty: what reaches beyond a spline's knots
onset: null  # with clock=onset, when someone ill at start fell ill: a time or a column
output: predictions.csv
missing: null  # refuse or drop; by default refuse, or with standardize as in the fit
missing_codes: null  # besides those that the fit was given
plot: true
standardize: null  # a covariate: average over the subjects with it set to each level
levels: null  # its values to compare, the reference first
baseline: null  # for a model with a baseline of your own, its YAML file again
