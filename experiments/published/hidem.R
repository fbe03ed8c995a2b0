# One penalized fit of data.csv by an installed HIDeM, whose outcome goes to result.csv.
# Arguments: the start, the mix, and three lambdas (NA for a transition without covariates).
suppressMessages(library(HIDeM))
arguments <- commandArgs(trailingOnly = TRUE)
mix <- as.numeric(arguments[2])
lambdas <- suppressWarnings(as.numeric(arguments[3:5]))
data <- read.csv("data.csv")
covariates <- grep("^x", names(data), value = TRUE)
onset <- if (any(data$left < data$right)) "Hist(list(left, right), ill)" else "Hist(left, ill)"

fit_with <- function(lambdas, ...) {
  terms <- lapply(lambdas, function(lambda) if (is.na(lambda)) "1" else covariates)
  lambdas[is.na(lambdas)] <- 1e-4
  suppressWarnings(idm(
    reformulate(terms[[1]], str2lang(onset)), reformulate(terms[[2]], quote(Hist(time, dead))),
    reformulate(terms[[3]]), data = data, method = "splines", scale.X = FALSE, alpha = mix,
    lambda01 = lambdas[1], lambda02 = lambdas[2], lambda12 = lambdas[3], ...
  ))
}

if (arguments[1] == "default") {
  fit <- fit_with(lambdas, penalty = "elasticnet", eps = c(7, 4, 3))
} else {
  null <- fit_with(rep(NA, 3), eps = c(7, 4, 1))
  zeros <- rep(0, length(covariates) * sum(!is.na(lambdas)))
  start <- c(null$theta01, null$theta02, null$theta12, zeros)
  fit <- fit_with(lambdas, penalty = "elasticnet", eps = c(7, 4, 1), B = start, maxiter.pena = 2)
}
write.csv(row.names = FALSE, file = "result.csv", data.frame(
  iterations = fit$niter, converged = fit$converged == 1, objective = fit$loglik[2],
  selected = paste(which(fit$coef != 0), collapse = " ")
))
