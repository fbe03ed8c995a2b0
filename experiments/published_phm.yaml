_target_: published.methods.PublishedPhm
label: Reg PHM, stalling solver
mixes: [0.25, 0.5, 0.75, 1]
grid: [0.01, 100]
n_lambdas: 20
keep: 3
window: 3
start: default  # or null_model, as in HIDeM's vignettes
