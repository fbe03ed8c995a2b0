defaults: [lasso, _self_]
name: ridge
