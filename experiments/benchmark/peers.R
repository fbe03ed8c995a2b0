# Fits data.csv with the named package, and writes its CPU-seconds and estimates to result.txt.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
numbers <- as.numeric(arguments[-1])
if (!suppressWarnings(suppressMessages(require(package, character.only = TRUE)))) quit()
data <- read.csv("data.csv")
cpu <- function(work) sum(system.time(work)[c(1, 2, 4, 5)])

if (package == "HIDeM") {
  covariates <- grep("^x", names(data), value = TRUE)
  death <- reformulate(covariates, "Hist(time, dead)")
  seconds <- cpu(fit <- idm(
    formula01 = reformulate(covariates, "Hist(time = list(left, right), event = ill)"),
    formula02 = death, formula12 = death, data = data, scale.X = FALSE,
    method = "splines", knots = rep(list(c(0, 9, 18)), 3), penalty = "lasso",
    lambda01 = numbers[1], lambda02 = numbers[2], lambda12 = numbers[3]
  ))
  estimates <- c(fit$theta01^2, fit$theta02^2, fit$theta12^2, fit$coef)
} else {
  z <- as.matrix(data[-(1:2)])
  y <- cbind(time = data[[1]], status = data[[2]])
  path <- function() {
    glmnet(z, y, family = "cox", lambda = numbers[-1], thresh = numbers[1], standardize = FALSE)
  }
  estimates <- as.matrix(path()$beta)
  seconds <- median(replicate(9, cpu(path())))
}
writeLines(format(c(seconds, estimates), digits = 15), "result.txt")
