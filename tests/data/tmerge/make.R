# A simulated cohort as survival's tmerge writes it, and the Poisson fit of each transition.
library(survival)
set.seed(1)
n <- 150
d <- data.frame(id = 1:n, x = round(rnorm(n), 2))
onset <- round(rexp(n, 0.08 * exp(0.5 * d$x)), 3) + 0.001
death <- round(rexp(n, 0.05), 3) + 0.0015
death <- ifelse(onset < death, onset + round(rexp(n, 0.2), 3) + 0.001, death)
times <- data.frame(id = 1:n, end = pmin(death, 10), died = 1 * (death < 10), start = round(runif(n, 0, 12), 2) + 0.0002)
times$onset <- ifelse(onset < times$end, onset, NA)

long <- tmerge(d, times, id = id, dead = event(end, died), ill = event(onset), treated = tdc(start))
write.csv(long, "columns.csv", row.names = FALSE)
long$state <- factor(long$ill + 2 * long$dead, 0:2, c("censor", "onset", "death"))
write.csv(long[c("id", "x", "tstart", "tstop", "state", "treated")], "factor.csv", row.names = FALSE)

was_ill <- ave(long$ill, long$id, FUN = cumsum) - long$ill > 0
fit <- function(event, rows) {
  coef(glm(event ~ x + treated + offset(log(tstop - tstart)), poisson, cbind(long, event)[rows, ]))[-1]
}
estimate <- c(fit(long$ill, !was_ill), fit(long$dead, !was_ill), fit(long$dead, was_ill))
write.csv(data.frame(estimate), "coefficients.csv", row.names = FALSE)
