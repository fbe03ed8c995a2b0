# A setting that is null stays as the method has it in conf/method/.
name: lasso
lambdas: null  # searched; or one value, or one for each transition
grid: null  # log-spaced from the lambda that selects nothing; or [low, high], equidistant
n_lambdas: null  # 20 for reg_idm_ict
keep: null  # the best lambdas of each transition, crossed in joint fits: 3 for reg_idm_ict
factors: null  # penalty.factors.NAME=0.5 multiplies a covariate's penalty; .on01.NAME on one transition
exhaustive: null  # true solves every point of the search, and not only those that might win
