# @package _global_
# Intervals that allow for the selection.
replicates: 200
grid: [0.01, 100]
methods: [oracle_idm_ict, split_idm_ict, conditional_idm_ict]
output: out/intervals
