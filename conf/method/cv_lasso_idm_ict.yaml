_target_: simstudy.methods.built_in.CvLassoIdmIct
label: CV lasso IDM-ICT
folds: 5
n_lambdas: 20  # for each transition
