_target_: backward_elimination.BackwardElimination  # the module beside this file
label: Backward IDM-ICT
alpha: 0.05
share: 0.5
