# Writes outcomes.json from R's glmnet and MASS. Run it from the repository's root:
#   Rscript tests/reference/make_outcomes.R
suppressMessages({
  library(glmnet)
  library(MASS)
  library(jsonlite)
})

read <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
exact <- function(x, y, family, lams, ...) {
  glmnet(as.matrix(x), y, family, lambda = lams, thresh = 1e-22, maxit = 1e8, ...)
}

multinomial <- function(name, response, kind, lams, weighted = FALSE) {
  data <- read(name)
  x <- data[names(data) != response]
  weights <- if (weighted) seq_len(nrow(x)) %% 3 + 1 else rep(1, nrow(x))
  fit <- exact(x, factor(data[[response]]), "multinomial", lams, type.multinomial = kind, weights = weights)
  list(
    data = name, response = response, grouped = kind == "grouped", weighted = weighted, lams = lams,
    params = aperm(simplify2array(lapply(coef(fit), as.matrix)), c(2, 1, 3)),
    probabilities = aperm(predict(fit, as.matrix(x[seq(1, nrow(x), 20), ]), type = "response"), c(3, 1, 2))
  )
}

limited <- function(name, response, columns, family, lower, upper, lams) {
  data <- read(name)
  fit <- exact(data[columns], data[[response]], family, lams, lower.limits = lower, upper.limits = upper)
  list(
    data = name, response = response, columns = columns, family = family, lower = lower, upper = upper,
    lams = lams, params = t(as.matrix(coef(fit)))
  )
}

cumulative <- function(method) {
  pbc <- na.omit(read("pbc")[c("stage", "edema", "albumin", "bili")])
  fit <- polr(factor(stage) ~ ., pbc, method = method, Hess = TRUE, control = list(reltol = 1e-15))
  list(link = sub("logistic", "logit", method), estimates = unname(c(coef(fit), fit$zeta)),
       errors = unname(sqrt(diag(vcov(fit)))), llf = c(logLik(fit)))
}

counts <- glm.nb(ftv ~ age + lwt + offset(log(race)), read("birthwt"), control = glm.control(1e-14, 200))
mother <- c("age", "lwt", "smoke", "ht", "ui")
write_json(list(
  versions = sapply(c("glmnet", "MASS"), function(p) as.character(packageVersion(p)), simplify = FALSE),
  multinomial = list(
    multinomial("wine", "cultivar", "grouped", c(0.3, 0.1, 0.02)),
    multinomial("wine", "cultivar", "ungrouped", c(0.3, 0.1, 0.02)),
    multinomial("glass", "Type", "grouped", c(0.2, 0.05, 0.02), weighted = TRUE),
    multinomial("glass", "Type", "ungrouped", c(0.2, 0.05, 0.02), weighted = TRUE)
  ),
  limits = list(
    limited("prostate", "lpsa", c("lcavol", "lweight", "age", "lcp", "svi"), "gaussian",
            c(-1, -1, 0, -0.01, 0), c(0.4, 9, 9, 9, 0.5), c(0.3, 0.05, 0.001)),
    limited("birthwt", "low", mother, "binomial", c(0, -0.005, -1, -1, -1), c(1, 1, 0.3, 9, 9), c(0.05, 0.01, 0.001)),
    limited("birthwt", "ftv", mother, "poisson", c(-1, -1, 0, -0.2, -1), c(0.02, 1, 1, 1, 1), c(0.1, 0.02, 0.001))
  ),
  polr = lapply(c("logistic", "probit", "cloglog", "loglog"), cumulative),
  glm_nb = list(params = unname(coef(counts)), theta = counts$theta, llf = c(logLik(counts)))
), "tests/reference/outcomes.json", digits = 12, auto_unbox = TRUE)
