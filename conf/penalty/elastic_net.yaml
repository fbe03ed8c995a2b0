defaults: [lasso, _self_]
name: elastic_net
mix: [0.25, 0.5, 0.75, 1]  # the share of L1: one value, or several to search
