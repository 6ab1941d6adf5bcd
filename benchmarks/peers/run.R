# As run.py, for glmnet and ncvreg: Rscript run.R SOLVER PENALTY FAMILY FOLDER
arguments <- commandArgs(TRUE)
solver <- arguments[1]; family <- arguments[3]; folder <- arguments[4]
suppressMessages(library(solver, character.only = TRUE))
read <- function(name) {
  path <- file.path(folder, paste0(name, ".bin"))
  readBin(path, "double", file.size(path) / 8)
}
y <- read("y"); lams <- read("lams")
X <- matrix(read("X"), nrow = length(y), byrow = TRUE)
if (family == "cox") y <- cbind(time = y, status = read("status"))
fit <- function() {
  if (solver == "glmnet") coef(glmnet(X, y, family, lambda = lams))
  else coef(ncvreg(X, y, family, penalty = "SCAD", gamma = 3.7, lambda = lams, convex = FALSE, returnX = FALSE))
}
timed <- function() {
  started <- Sys.time()
  fit()
  as.numeric(Sys.time() - started, units = "secs")
}
kilobytes <- function(name) as.numeric(gsub("\\D", "", grep(name, readLines("/proc/self/status"), value = TRUE)))
linux <- file.exists("/proc/self/status")
invisible(gc())
if (linux) { cat("5", file = "/proc/self/clear_refs"); before <- kilobytes("VmRSS") }
coefs <- fit()
peak <- if (linux) 1024 * (kilobytes("VmHWM") - before) else NaN
seconds <- timed()
seconds <- min(seconds, replicate(if (seconds > 0.05) 2 else 30, timed()))
coefs <- as.matrix(coefs)
writeBin(as.vector(if (family == "cox") rbind(0, coefs) else coefs), file.path(folder, "coefs.bin"))
cat(sprintf('{"seconds": %f, "peak": %f}\n', seconds, peak))
