scenario: B
covariates: toeplitz
replicates: 2
n_train: 400
n_test: 50
methods: [reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict, pruned_idm_ict, adaptive_idm_ict, mcp_idm_ict, split_idm_ict, conditional_idm_ict, screening.yaml]
output: out
sweep:
  baseline: [mspline, weibull]
  method.screening.threshold: [2.0, 3]
  method.reg_phm.window: [2.0, 3]
  method.reg_cox.penalty: [elastic_net, mcp]
