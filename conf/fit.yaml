# simstudy fit. docs/settings.md explains every setting.
defaults:
  - file
  - baseline: mspline
  - penalty: elastic_net
  - _self_

data: ???
output: out/fit

layout: wide  # a row a subject; or visits, a row a visit
columns:
  entry: null  # a column named entry if there is one, or else time 0
  left: left
  right: right
  ill: ill
  time: time
  dead: dead
  origin: null  # the times are dates, and become years since this column
  id: null  # with layout=visits, the columns named id and state
  state: null
  start: null  # with layout=visits, each row is the interval (start, time]
  obstype: null  # with layout=visits, msm's mark of exact times
codes:  # the value, or values, that mean each state
  ill: null
  dead: null
  healthy: null
  alive: null
missing: refuse  # or drop
missing_codes: null  # a list for all covariates; or missing_codes.NAME for one

covariates:
  all: null  # every other column; covariates=[a,b] is short for covariates.all=[a,b]
  on01: null  # these replace `all` on one transition
  on02: null
  on12: null
formula:  # in place of covariates, and in the same way
  all: null
  on01: null
  on02: null
  on12: null
exclude: []
unpenalized:
  all: null  # as for covariates
  on01: null
  on02: null
  on12: null
categorical: []
reference: null  # reference.NAME=LEVEL

baseline:
  knots: null  # chosen from the data; or their number, or a list
  on01: null  # these replace `knots` on one transition
  on02: null
  on12: null
  placement: equidistant  # or quantile
clock: study  # or onset
frailty: null  # true adds a gamma frailty
sensitivity: null  # the chance that a visit finds an illness; a list for a sensitivity analysis
varying:  # covariates whose effects change, or all
  all: null  # as for covariates
  on01: null
  on02: null
  on12: null
  cuts: null  # the times of the changes

method:
  name: reg_idm_ict  # method=NAME is short for method.name=NAME
  forward: null  # these stay as in conf/method/ when null
  ebic_gamma: null
  solver: null
criterion: null  # what chooses the penalty: bic (the default), ebic, aic or cv
folds: null  # of criterion=cv: 5
fdr: null  # the false discovery rate of method=averaged_idm_ict: 0.1
intervals: refit  # or split, or conditional

phm: false
window: null  # Reg PHM's, in the data's unit; 3 if the times can be years

validate:
  horizon: null  # the time after entry at which the risk of illness is cross-validated
  folds: null  # 5

bootstrap: 0
seed: 1
n_jobs: -1
