# The R end of r.py, in base R alone. A line on standard input says that request.R and its
# arrays are ready; the answer is a marked line of output. It lives outside the user's workspace.
local(envir = new.env(parent = baseenv()), {
  folder <- commandArgs(trailingOnly = TRUE)[1]
  if (!l10n_info()[["UTF-8"]]) invisible(suppressWarnings(Sys.setlocale("LC_CTYPE", "C.UTF-8")))
  options(keep.source = TRUE) # for line numbers in errors
  usual <- list(options = options())
  plain_file <- file
  copies <- opened <- character()
  predictors <- new.env()
  labelled_parts <- c("selected", "estimates", "standard_errors", "lower", "upper", "estimands")

  # ---- The requests

  requests <- list(
    load = function(script, name, copies) {
      copies <<- unlist(copies)
      rm(list = ls(globalenv(), all.names = TRUE), envir = globalenv())
      options(usual$options)
      setwd(dirname(script))
      reseed(0)
      suppressPackageStartupMessages(source(basename(script)))
      if (!exists(name, globalenv(), mode = "function")) stop("it defines no function ", name)
      defaults <- formals(get(name, globalenv(), mode = "function"))
      unset <- vapply(defaults, function(value) deparse(value)[1] %in% c("", "NULL"), NA)
      list(arguments = as.character(names(defaults)), unset = as.character(names(defaults)[unset]))
    },
    fit = function(name, data, arguments, seed, id) {
      reseed(seed)
      # Called by names, so that an error's call does not spell out the data.
      given <- lapply(names(arguments), function(key) call("[[", quote(arguments), key))
      call <- as.call(c(as.name(name), quote(data), structure(given, names = names(arguments))))
      frame <- list2env(list(data = data, arguments = arguments), parent = globalenv())
      result <- eval(call, frame)
      if (!is.list(result) || is.null(names(result))) return(class(result)[1])
      functions <- Filter(is.function, result[intersect(c("predict", "states"), names(result))])
      assign(as.character(id), functions, predictors)
      result[names(functions)] <- "function"
      Map(plain, result, names(result) %in% labelled_parts)
    },
    predict = function(id, name, covariates, times) {
      predict <- get(as.character(id), predictors)[[name]]
      plain(predict(covariates, times))
    }
  )

  # R's default generators, whatever an .Rprofile has chosen, since that is no part of a cell's id.
  reseed <- function(seed) set.seed(seed, "Mersenne-Twister", "Inversion", "Rejection")

  # Lists of bare vectors. If `labelled`, a vector's names are kept beside its values.
  plain <- function(x, labelled = FALSE) {
    if (is.list(x)) return(lapply(x, plain, labelled))
    if (isS4(x)) x <- as.matrix(x) # glmnet's coefficients are sparse
    if (!is.atomic(x) && !is.null(x)) return(class(x)[1])
    labels <- if (is.matrix(x) && ncol(x) == 1) rownames(x) else names(drop(x))
    if (!labelled || is.null(labels)) return(as.vector(x))
    list(labels = labels, values = as.vector(x))
  }

  # ---- Files: R reads the hashed copies, and tells Python of any other that it asks for

  watched <- function(connect) {
    force(connect)
    function(description = "", open = "", ...) {
      if (is.character(description) && length(description) == 1 && !grepl("[wa]", open)) {
        description <- redirected(description)
      }
      connect(description, open, ...)
    }
  }

  redirected <- function(name) {
    inside <- function(folders) any(startsWith(normalizePath(name, "/", FALSE), folders))
    if (name %in% c("", "stdin") || file.exists(name) && inside(folder)) return(name)
    if (name %in% names(copies)) return(copies[[name]])
    if (!inside(installed())) opened <<- c(opened, path.expand(name))
    name
  }

  # A library's packages may be links to another place, as they are to renv's cache.
  libraries <- packages <- NULL
  installed <- function() {
    if (!identical(libraries, .libPaths())) {
      libraries <<- .libPaths()
      folders <- c(R.home(), libraries, list.files(libraries, full.names = TRUE))
      packages <<- paste0(normalizePath(folders, "/", FALSE), "/")
    }
    packages
  }

  for (name in c("file", "gzfile")) { # source, read.csv, readRDS and load all go through these
    unlockBinding(name, baseenv())
    assign(name, watched(get(name, baseenv())), baseenv())
    lockBinding(name, baseenv())
  }

  # ---- Answers

  json <- function(x) {
    if (is.list(x)) {
      items <- vapply(x, json, "")
      if (is.null(names(x))) return(paste0("[", toString(items), "]"))
      return(paste0("{", toString(sprintf("%s: %s", quoted(names(x)), items)), "}"))
    }
    if (is.null(x)) return("null")
    if (is.numeric(x) || is.logical(x)) {
      x <- as.double(x)
      items <- ifelse(is.na(x), "NaN", sub("Inf", "Infinity", sprintf("%.17g", x), fixed = TRUE))
    } else {
      items <- quoted(as.character(x))
    }
    paste0("[", toString(items), "]")
  }

  quoted <- function(texts) {
    vapply(iconv(enc2utf8(texts), "UTF-8", "UTF-8", sub = "byte"), "", FUN = function(text) {
      codes <- utf8ToInt(if (is.na(text)) "NA" else text)
      special <- codes < 32 | codes %in% utf8ToInt('"\\')
      characters <- ifelse(special, sprintf("\\u%04x", codes), intToUtf8(codes, multiple = TRUE))
      paste0('"', paste(characters, collapse = ""), '"')
    })
  }

  # The user's calls among `calls`, with their lines where those are known.
  described <- function(calls) {
    lines <- vapply(calls, "", FUN = function(call) {
      place <- attr(call, "srcref")
      script <- basename(as.character(attr(place, "srcfile")$filename))
      where <- if (is.null(place)) "" else sprintf("%s, line %d: ", script, place[1])
      paste0("  ", where, substr(deparse(call, nlines = 1), 1, 100))
    })
    own <- which(!vapply(lapply(calls, attr, "srcref"), is.null, NA))
    if (length(own)) lines[own[1]:min(length(lines), own[1] + 30)] else character()
  }

  answer <- function(request, arguments) {
    opened <<- character()
    reply <- list(value = NULL, error = NULL, calls = character(), warnings = character())
    on_warning <- function(condition) {
      if (getOption("warn") < 2) { # or else the user wants it to be an error
        reply$warnings <<- union(reply$warnings, conditionMessage(condition))
        tryInvokeRestart("muffleWarning")
      }
    }
    on_error <- function(condition) {
      calls <- sys.calls()
      reply$calls <<- described(calls[seq_len(length(calls) - 2)])
    }
    start <- proc.time()
    tryCatch(
      reply["value"] <- list(withCallingHandlers(
        do.call(requests[[request]], arguments), warning = on_warning, error = on_error
      )),
      error = function(condition) reply$error <<- paste(conditionMessage(condition), collapse = " ")
    )
    c(reply, list(opened = opened, seconds = sum((proc.time() - start)[-3], na.rm = TRUE)))
  }

  # Connections are opened for each use, as a user's code may close them all.
  using <- function(path, mode, work) {
    connection <- plain_file(path, mode)
    on.exit(close(connection))
    work(connection)
  }

  while (length(using("stdin", "r", function(input) readLines(input, 1)))) {
    asked <- using(file.path(folder, "arrays"), "rb", function(arrays) {
      code <- parse(file.path(folder, "request.R"), keep.source = FALSE)
      eval(code, list(take = function(n) readBin(arrays, "double", n)), baseenv())
    })
    rm(list = intersect(as.character(asked$forget), ls(predictors)), envir = predictors)
    reply <- json(answer(asked$request, asked$arguments))
    while (sink.number() > 0) sink()
    writeLines(paste("\001simstudy answers", reply), useBytes = TRUE)
    flush(stdout())
  }
})
