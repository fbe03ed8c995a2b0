# Fits data.csv with msm, where a visit finds an illness with the chance given, and writes its
# CPU-seconds, log-likelihood and coefficients (those of 0->1, then 0->2, then 1->2) to result.txt.
if (!suppressWarnings(suppressMessages(require(msm)))) quit()
missed <- 1 - as.numeric(commandArgs(trailingOnly = TRUE))
data <- read.csv("data.csv")
covariates <- setdiff(names(data), c("id", "time", "state"))
data$certain <- as.numeric(!duplicated(data$id) | data$state > 2)
crude <- rbind(c(0, 0.05, 0.02), c(0, 0, 0.1), 0)
errors <- rbind(0, c(missed, 0, 0), 0)
seconds <- sum(system.time(fit <- msm(
  state ~ time, subject = id, data = data, qmatrix = crude, covariates = reformulate(covariates),
  ematrix = errors, obstrue = certain, fixedpars = 3 * (1 + length(covariates)) + 1,
  deathexact = 3, censor = 99, censor.states = c(1, 2), control = list(fnscale = 4000, maxit = 10000)
))[c(1, 2, 4, 5)])
moves <- cbind(c(1, 1, 2), c(2, 3, 3))
effects <- sapply(covariates, function(name) fit$Qmatrices[[name]][moves])
writeLines(format(c(seconds, -fit$minus2loglik / 2, t(effects)), digits = 15), "result.txt")
