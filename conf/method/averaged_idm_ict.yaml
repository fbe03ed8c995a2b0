_target_: simstudy.methods.built_in.AveragedIdmIct
label: Averaged IDM-ICT
fdr: 0.1  # the share of each transition's selection that may be expected to be false
