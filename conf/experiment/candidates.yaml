# @package _global_
# The comparison behind relaxed_idm_ict, on a seed that no other study uses.
seed: 101
replicates: 30
grid: [0.01, 100]
methods: [reg_idm_ict, oracle_idm_ict, relaxed_idm_ict, pruned_idm_ict, adaptive_idm_ict, mcp_idm_ict]
output: out/candidates
