defaults:
  - design
  - _self_
  - scenario: null
  - covariates: null
  - generator: null
  - baseline: mspline
  - backend: local
  - experiment: null

replicates: 10
methods: [reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox]
method: {}  # changes to conf/method/, as in method.reg_phm.window=2
measures: null  # [msep], or with a target none; also brier, auc, calibration, or YAML files
measure: {}  # changes to conf/measure/, as in measure.brier.horizon=5
grid: null  # lambdas: null for log-spaced from lambda_max, or [low, high] for equidistant
output: out/study
n_jobs: null  # all cores
retry_failed: false
timeout: null  # seconds for one fit
precision: {measure: null, mcse: null}  # add replicates until this is met
dry_run: false
report: {title: null, reference: null}

sweep: null  # an experiment's sweeps, as in {n_train: [500, 2000]}, or a list of such
unless_chosen:
  scenario: [A, B, C]
  covariates: [independent, toeplitz]
