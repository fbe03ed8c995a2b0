defaults: [lasso, _self_]
name: elastic_net
mix: null  # the share of L1: one value, or several to search; [0.25, 0.5, 0.75, 1] for reg_idm_ict
