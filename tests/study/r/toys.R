source("lib/constant.R") # source("commented-out.R")

result <- function(data, ...) {
  utils::modifyList(list(selected = list("0->1" = rep(TRUE, 50)), predict = constant(0)), list(...))
}

echo <- function(data, seed, settings, true_outcome, true_effects, knots, start) {
  result(
    data,
    estimates = list("0->1" = rev(sapply(data[paste0("x", 1:50)], `[`, 2))),
    standard_errors = list("0->1" = c(NA, abs(true_effects[["0->2"]][-1]))),
    lambdas = list("0->1" = sum(true_outcome$ill) + sum(data$left * data$dead), "0->2" = sum(knots)),
    mix = settings$number,
    converged = FALSE,
    message = c(settings$text, class(settings$mixed), settings$nested$b, is.null(settings$none)),
    predict = function(covariates, times) times * (covariates$x3 > 0) / 18
  )
}

calls <- 0
careless <- function(data, mood = "calm") {
  calls <<- calls + 1
  began <- proc.time()[[1]]
  drawn <- c(runif(1), calls, getOption("digits"), file.exists("toys.R"), rep(0, 46))
  RNGkind("Wichmann-Hill")
  options(digits = 3)
  setwd(tempdir())
  closeAllConnections()
  sink(tempfile())
  if (data$x1[1] > 0) switch(mood,
    angry = fail(),
    worried = warning("100% \"unsure\""),
    gone = quit(status = 3),
    stuck = repeat Sys.sleep(1),
    busy = while (proc.time()[[1]] < began + 0.3) NULL
  )
  result(data, estimates = list("0->1" = drawn), message = Sys.getpid())
}

returns <- function(data, code) eval(str2lang(code))

reads <- function(data, name) result(data, mix = as.numeric(readLines(name)))
