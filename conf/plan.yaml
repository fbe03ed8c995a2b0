defaults:
  - run
  - _self_

solve: n_train  # any one numeric setting; its value is where the search starts
aim:
  measure: power  # or width, coverage, tpr, fpr, fdr, exact, msep, or any other measure
  value: 0.8
  precision: 0.05  # half the width of the answer's Monte Carlo interval, as a share of it
  range: null  # [low, high]; by default a factor of 10 either way, and for n_train of 100
replicates: 3000  # the most fits for one answer, whatever an experiment says
output: out/plan
