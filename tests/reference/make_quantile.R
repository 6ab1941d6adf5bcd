# Writes quantile.json from R's quantreg. Run it from the repository's root:
#   Rscript tests/reference/make_quantile.R
suppressMessages({
  library(quantreg)
  library(jsonlite)
})

one <- function(name, response, q) {
  data <- read.csv(file.path("datasets", paste0(name, ".csv")))
  formula <- reformulate(".", response)
  fit <- rq(formula, q, data)
  X <- model.matrix(formula, data)
  # quantreg sums the loss and halves lambda, so its lambda is 2 n times ours. It does not standardize.
  lasso <- function(lam) {
    lambda <- c(0, rep(2 * nrow(X) * lam, ncol(X) - 1))
    list(lam = lam, params = unname(rq.fit.lasso(X, data[[response]], q, lambda, eps = 1e-10)$coefficients))
  }
  list(
    data = name, response = response, q = q, params = unname(coef(fit)), llf = c(logLik(fit)), aic = c(AIC(fit)),
    nid = unname(suppressWarnings(summary(fit, se = "nid"))$coefficients[, 2]),
    ker = unname(summary(fit, se = "ker")$coefficients[, 2]),
    lasso = lapply(c(0.05, 0.007), lasso)
  )
}

fits <- list(
  one("prostate", "lpsa", 0.5), one("prostate", "lpsa", 0.2), one("diabetes", "y", 0.5), one("diabetes", "y", 0.9)
)
write_json(
  list(quantreg = as.character(packageVersion("quantreg")), fits = fits), "tests/reference/quantile.json",
  auto_unbox = TRUE, digits = 12, pretty = TRUE
)
