# One Cox lasso path on data.csv. result.txt gets its CPU-seconds, then the coefficients at a lambda.
if (requireNamespace("glmnet", quietly = TRUE)) {
  d <- read.csv("data.csv", colClasses = "numeric")
  x <- as.matrix(d[seq_len(ncol(d) - 2)])
  y <- cbind(time = d$time, status = d$status)
  used <- system.time(glmnet::glmnet(x, y, family = "cox", nlambda = 20, lambda.min.ratio = 0.01))
  at <- glmnet::glmnet(x, y, family = "cox", lambda = as.numeric(commandArgs(TRUE)))
  writeLines(format(c(used[["user.self"]] + used[["sys.self"]], as.vector(coef(at)))), "result.txt")
}
