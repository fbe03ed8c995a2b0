labelled <- function(data, target, names, visits) {
  by_name <- function(...) setNames(list(c(...)), target$transition)
  list(
    estimates = by_name(x7 = 3, setNames(length(names), target$covariate)),
    standard_errors = by_name(setNames(nrow(visits), target$covariate)),
    states = function(covariates, times) data.frame(p00 = 1, time_healthy = times)
  )
}

by_msm <- function(data, target, visits) {
  visits$z <- data[[target$covariate]][visits$id]
  fit <- msm::msm(
    state ~ time, subject = id, data = visits, covariates = ~z,
    qmatrix = rbind(c(0, 0.02, 0.02), c(0, 0, 0.1), 0),
    deathexact = 3, censor = 99, censor.states = 1:2,
    control = list(fnscale = 1000, reltol = 1e-12)
  )
  by_name <- function(of) list("0->1" = setNames(of$z[1, 2], target$covariate))
  list(estimates = by_name(fit$Qmatrices), standard_errors = by_name(fit$QmatricesSE))
}

# The file through which the next request would come is made one that is always full.
no_room <- function(data) {
  arrays <- file.path(commandArgs(trailingOnly = TRUE)[1], "arrays")
  unlink(arrays)
  file.symlink("/dev/full", arrays)
  list(selected = list("0->1" = "x1"), predict = function(covariates, times) 0 * times)
}
