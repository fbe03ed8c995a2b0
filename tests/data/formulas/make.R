# Writes a simulated table, and what R makes of each line of formulas.txt on it: Rscript make.R
library(splines)
set.seed(1)
n <- 160
draw <- function(values) sample(values, n, replace = TRUE)
write.csv(row.names = FALSE, quote = FALSE, file = "table.csv", data.frame(
  age = round(rnorm(n, 65, 8), 1), bmi = round(runif(n, 18, 35), 1), score = round(rnorm(n), 2),
  sex = draw(c("f", "m")), region = draw(c("east", "north", "west")), smoker = draw(c("no", "yes")),
  flag = draw(c(TRUE, FALSE)), male = draw(0:1), grade = draw(1:3),
  lambda = round(runif(n, 1, 2), 2), bmi.2 = round(runif(n), 2)
))
table <- read.csv("table.csv")
table$y <- sin(seq_len(n)^2)
new <- transform(table[1:2, ], age = c(30, 100))

describe <- function(text) {
  fit <- lm(as.formula(paste("y ~", text, "+ 1")), table)
  x <- model.matrix(fit)[, -1, drop = FALSE]
  data.frame(
    formula = text, rank = fit$rank, columns = ncol(x), rss = deviance(fit),
    squares = sum(x^2), beyond = sum(predict(fit, new))
  )
}
found <- suppressWarnings(lapply(readLines("formulas.txt"), describe))
write.csv(do.call(rbind, found), "expected.csv", row.names = FALSE)
