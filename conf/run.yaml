defaults:
  - design
  - _self_
  - scenario: null
  - covariates: null
  - baseline: mspline
  - backend: local
  - experiment: null

replicates: 10
methods: [reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox]
method: {}  # changes to conf/method/, as in method.reg_phm.window=2
grid: null  # lambdas: null for log-spaced from lambda_max, or [low, high] for equidistant
output: out/study
n_jobs: null  # all cores
retry_failed: false

sweep: {}  # an experiment's sweeps, as in {n_train: [500, 2000]}
unless_chosen:
  scenario: [A, B, C]
  covariates: [independent, toeplitz]
