# Fits data.csv with msm, with baselines that change at the times given, and writes its
# CPU-seconds, log-likelihood and coefficients (those of 0->1, then 0->2, then 1->2) to result.txt.
if (!suppressWarnings(suppressMessages(require(msm)))) quit()
changes <- as.numeric(commandArgs(trailingOnly = TRUE))
data <- read.csv("data.csv")
covariates <- grep("^x", names(data), value = TRUE)
crude <- rbind(c(0, 0.05, 0.02), c(0, 0, 0.1), 0)
seconds <- sum(system.time(fit <- msm(
  state ~ time, subject = id, data = data, qmatrix = crude, covariates = reformulate(covariates),
  deathexact = 3, censor = 99, censor.states = c(1, 2), pci = if (length(changes)) changes,
  control = list(fnscale = 4000, maxit = 10000)
))[c(1, 2, 4, 5)])
moves <- cbind(c(1, 1, 2), c(2, 3, 3))
effects <- sapply(covariates, function(name) fit$Qmatrices[[name]][moves])
writeLines(format(c(seconds, -fit$minus2loglik / 2, t(effects)), digits = 15), "result.txt")
