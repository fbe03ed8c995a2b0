constant <- function(value) function(covariates, times) rep(value, length(times))
fail <- function() stop("no luck")
