defaults: [lasso, _self_]
name: scad
mix: 1
gamma: 3.7
