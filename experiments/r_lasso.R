# A cause-specific Cox lasso by glmnet, which ignores interval censoring as Reg PHM does.
# The selected covariates are refitted without a penalty, and F01 uses Breslow's baselines.
library(glmnet)
library(survival)

cause_specific_lasso <- function(data, window = 3, folds = NULL) {
  # The diagnosed fall ill in the middle of their interval; late deaths are censored.
  died <- data$dead & !data$ill & data$time - data$left < window
  time <- ifelse(died, data$time, (data$left + data$right) / 2)
  seen <- time > data$entry
  x <- as.matrix(data[startsWith(names(data), "x")])[seen, , drop = FALSE]
  fits <- lapply(list("0->1" = data$ill == 1, "0->2" = died), function(event) {
    y <- if (any(data$entry > 0)) {
      Surv(data$entry[seen], time[seen], event[seen])
    } else {
      Surv(time[seen], event[seen])
    }
    refit(x, y, select(x, y, folds))
  })
  part <- function(name) lapply(fits, `[[`, name)
  list(
    selected = part("selected"),
    estimates = part("beta"),
    standard_errors = part("se"),
    predict = function(covariates, times) incidence(fits, as.matrix(covariates), times)
  )
}

select <- function(x, y, folds) {
  if (is.null(folds)) {
    path <- glmnet(x, y, family = "cox")
    best <- which.min(deviance(path) + log(nrow(x)) * path$df)
  } else {
    validated <- cv.glmnet(x, y, family = "cox", nfolds = folds)
    path <- validated$glmnet.fit
    best <- match(validated$lambda.min, path$lambda)
  }
  path$beta[, best] != 0
}

refit <- function(x, y, selected) {
  z <- x[, selected, drop = FALSE]
  cox <- coxph(if (any(selected)) y ~ z else y ~ 1, ties = "breslow")
  beta <- se <- numeric(ncol(x))
  if (any(selected)) {
    beta[selected] <- coef(cox)
    se[selected] <- sqrt(diag(vcov(cox)))
  }
  breslow <- basehaz(cox, centered = FALSE)
  jumps <- diff(c(0, breslow$hazard)) > 0
  list(
    selected = selected, beta = beta, se = se,
    time = breslow$time[jumps], cumulative = breslow$hazard[jumps]
  )
}

# The sum over onset times of the fall in exp(-A01 - A02) there, times illness's share of it.
incidence <- function(fits, x, times) {
  onsets <- fits[["0->1"]]$time
  risks <- vapply(fits, function(fit) exp(drop(x %*% fit$beta)), numeric(nrow(x)))
  risks <- matrix(risks, ncol = 2)
  cumulative <- function(just_before) {
    do.call(rbind, lapply(fits, function(fit) {
      c(0, fit$cumulative)[1 + findInterval(onsets, fit$time, left.open = just_before)]
    }))
  }
  before <- cumulative(TRUE)
  jumps <- cumulative(FALSE) - before
  either <- risks %*% jumps
  falls <- exp(-risks %*% before) * -expm1(-either)
  rowSums(falls * outer(risks[, 1], jumps[1, ]) / either * outer(times, onsets, ">="))
}
