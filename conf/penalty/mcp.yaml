defaults: [lasso, _self_]
name: mcp
mix: 1
gamma: 3
