# simstudy predict. docs/cohort-reference.md explains every setting.
defaults:
  - file
  - _self_

model: ???  # the output of simstudy fit, or its model.json
data: ???
start: null  # a time or a column; by default 0, if the fit had no delayed entry
horizon: ???  # a time, a list of times, or a column
onset: null  # with clock=onset, when someone ill at start fell ill: a time or a column
output: predictions.csv
missing: refuse  # or drop
missing_codes: null  # besides those that the fit was given
plot: true
