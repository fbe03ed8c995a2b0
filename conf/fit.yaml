# simstudy fit. docs/cohort-reference.md explains every setting.
defaults:
  - file
  - baseline: mspline
  - penalty: elastic_net
  - _self_

data: ???
output: out/fit

columns:
  entry: null  # a column named entry if there is one, or else time 0
  left: left
  right: right
  ill: ill
  time: time
  dead: dead
missing: refuse  # or drop

covariates:
  all: null  # every other column; covariates=[a,b] is short for covariates.all=[a,b]
  on01: null  # these replace `all` on one transition
  on02: null
  on12: null
exclude: []
unpenalized: []
categorical: []

baseline:
  knots: null  # 3 from first entry to last time; or their number, or a list
  placement: equidistant  # or quantile

method:
  name: reg_idm_ict  # or relaxed_idm_ict; method=NAME is short for method.name=NAME
intervals: refit  # or split, or conditional

phm: false
window: null  # Reg PHM's, in the data's unit; 3 if the times can be years

bootstrap: 0
seed: 1
n_jobs: -1
