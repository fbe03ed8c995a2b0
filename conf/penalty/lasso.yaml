name: lasso
lambdas: null  # searched by BIC; or one value, or one for each transition
grid: null  # log-spaced from the lambda that selects nothing; or [low, high], equidistant
n_lambdas: 20
keep: 3  # the best lambdas of each transition, crossed in joint fits
