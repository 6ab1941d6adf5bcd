# As run.py, for glmnet, ncvreg and conquer: Rscript run.R PACKAGE CALL FOLDER [NAME=VALUE ...]
arguments <- commandArgs(TRUE)
package <- arguments[1]; call <- arguments[2]; folder <- arguments[3]
settings <- arguments[-(1:3)]
options <- as.list(setNames(sub("^[^=]*=", "", settings), sub("=.*", "", settings)))
family <- options$family
suppressMessages(library(package, character.only = TRUE))

read <- function(name) {
  path <- file.path(folder, paste0(name, ".bin"))
  readBin(path, "double", file.size(path) / 8)
}
y <- read("y")
lams <- if (identical(options$grid, "own")) NULL else read("lams")
X <- matrix(read("X"), nrow = length(y), byrow = TRUE)
if (family == "cox") y <- cbind(time = y, status = read("status"))

fit <- function(X, y) {
  set.seed(0)
  if (package == "conquer") {
    found <- conquer.cv.reg(X, y, lams, as.numeric(options$q), kfolds = 5)
    return(list(lams = found$lambdaSeq, coefs = found$coeff.min))
  }
  path <- switch(paste(package, call),
    "glmnet path" = glmnet(X, y, family, lambda = lams),
    "glmnet classes" = glmnet(X, factor(y), family, lambda = lams, type.multinomial = options$kind),
    "glmnet cv" = cv.glmnet(X, y, family = family, lambda = lams, nfolds = 5)$glmnet.fit,
    "ncvreg path" = ncvreg(X, y, family, "SCAD", gamma = 3.7, lambda = lams, convex = FALSE, returnX = FALSE)
  )
  list(lams = path$lambda, coefs = coef(path))
}
timed <- function() {
  started <- Sys.time()
  result <<- fit(X, y)
  as.numeric(Sys.time() - started, units = "secs")
}
linux <- file.exists("/proc/self/status")
memory <- function(name) {
  if (!linux) return(NaN)
  1024 * as.numeric(gsub("\\D", "", grep(name, readLines("/proc/self/status"), value = TRUE)))
}

# The rules of timing.py. A first fit of a corner loads what R loads lazily.
rows <- seq_len(min(200, nrow(X)))
invisible(fit(X[rows, seq_len(min(5, ncol(X)))], if (family == "cox") y[rows, ] else y[rows]))
invisible(gc())
if (linux) cat("5", file = "/proc/self/clear_refs")
resident <- memory("VmRSS")
times <- timed()
peak <- memory("VmHWM")
while (times[1] <= 5 && length(times) < (if (sum(times) > 0.5) 2 else 30)) times <- c(times, timed())

# A multinomial fit has a matrix for each class, and the class varies fastest in the file.
by_class <- function(each) aperm(simplify2array(lapply(each, as.matrix)), c(3, 1, 2))
coefs <- if (is.list(result$coefs)) by_class(result$coefs) else as.matrix(result$coefs)
writeBin(as.vector(if (family == "cox") rbind(0, coefs) else coefs), file.path(folder, "out", "coefs.bin"))
writeBin(result$lams, file.path(folder, "out", "lams.bin"))
cat(sprintf('{"seconds": %f, "peak": %f, "process_peak": %f}\n', min(times), peak - resident, peak))
