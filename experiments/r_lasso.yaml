_target_: r_lasso.R:cause_specific_lasso  # the script beside this file, and its function
label: Cox lasso (glmnet)
window: 3  # an undiagnosed death counts if it comes this soon after the last visit
folds: null  # lambda is chosen by BIC, or by cross-validation with this many folds
