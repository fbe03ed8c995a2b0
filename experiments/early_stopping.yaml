_target_: early_stopping.EarlyStoppingTt
label: Early-stopping IDM-TT
grid: [0.01, 100]
e_a: 1.0e-7
max_iterations: 100
