# Writes corrections.json. From the repository's root: Rscript tests/reference/make_corrections.R
suppressMessages({library(clubSandwich); library(sandwich); library(survival); library(jsonlite)})
births <- read.csv("datasets/birthwt.csv")
births$w <- 1 + seq_len(nrow(births)) %% 3
births$by_age <- 1 + births$age %% 3  # weights that are equal within each cluster
pbc <- read.csv("datasets/pbc.csv")
pbc$dead <- pbc$status == 2

# 600 firms of unequal sizes, crossed with 15 years.
set.seed(1)
firm <- rep(1:600, 1 + rpois(600, 1)); year <- sample(15, length(firm), TRUE)
noise <- function() rnorm(600)[firm] + rnorm(15)[year] + rnorm(length(firm))
panel <- data.frame(firm, year, x = round(noise(), 2), rare = as.integer(firm <= 12))
panel$y <- round(panel$x + noise(), 2)

cr2 <- function(fit, cluster, ...) {
  test <- coef_test(fit, vcov = "CR2", cluster = cluster, test = "Satterthwaite", ...)
  list(params = unname(coef(fit)), bse = test$SE, df = test$df_Satt)
}
errors <- function(covariance) unname(sqrt(diag(covariance)))

# The least squares problem of rows that are scaled to equal variances, with the residuals given.
scaled <- function(X, residuals, weights) {
  fit <- lm(I(sqrt(weights) * residuals) ~ 0 + I(sqrt(weights) * X))
  fit$residuals <- sqrt(weights) * residuals
  fit
}

# A canonical GLM at its estimate less the first-order bias (McCullagh and Nelder, section 15.2).
without_bias <- function(fit) {
  X <- model.matrix(fit); family <- family(fit)
  skew <- if (family$family == "binomial") 1 - 2 * fitted(fit) else 1
  coefs <- coef(fit) + drop(vcov(fit) %*% crossprod(X, hatvalues(fit) * skew)) / 2
  mu <- family$linkinv(drop(X %*% coefs)); variance <- family$variance(mu)
  working <- scaled(X, (fit$y - mu) / variance, variance)
  list(
    params = unname(coefs), HC2 = errors(vcovHC(working, "HC2")), HC3 = errors(vcovHC(working, "HC3")),
    scaled = cr2(working, births$age)[-1], direct = cr2(fit, births$age)[-1]
  )
}
exact <- glm.control(1e-14, 100)

linear <- lm(bwt ~ lwt + smoke + ht, births)
weighted <- update(linear, weights = w)
restored <- linear
restored$residuals <- residuals(linear) / sqrt(1 - hatvalues(linear))
firms <- lm(y ~ x + rare, panel)
two_way <- lm(y ~ x, panel)
ways <- with(panel, list(firm, year, paste(firm, year)))

cox <- function(formula, strata) {
  fit <- coxph(formula, pbc, x = TRUE, control = coxph.control(1e-11, toler.chol = 1e-13))
  expected <- pbc$dead - residuals(fit, "martingale")
  centred <- apply(fit$x, 2, function(x) x - ave(x * expected, strata) / ave(expected, strata))
  leverage <- expected * rowSums(centred %*% vcov(fit) * centred)
  dfbeta <- residuals(fit, "dfbeta")
  # Bell and McCaffrey's correction in the coefficients' space, with the expected events as weights.
  root <- chol(vcov(fit)); groups <- pbc$id %/% 4
  whitened <- sqrt(expected) * centred %*% t(root); sums <- rowsum(residuals(fit, "score"), groups) %*% t(root)
  adjusted <- t(sapply(rownames(sums), function(g) {
    room <- eigen(diag(3) - crossprod(whitened[groups == g, , drop = FALSE]), symmetric = TRUE)
    room$vectors %*% (crossprod(room$vectors, sums[g, ]) / sqrt(room$values))
  }))
  list(
    params = unname(coef(fit)), plain = errors(crossprod(dfbeta)),
    corrected = errors(crossprod(dfbeta / sqrt(1 - leverage))),
    clustered = errors(crossprod(rowsum(dfbeta, groups))), CR2 = errors(crossprod(adjusted %*% root))
  )
}

out <- list(
  versions = sapply(c("clubSandwich", "sandwich", "survival"), function(p) as.character(packageVersion(p)), simplify = FALSE),
  panel = as.list(panel),
  linear = list(
    CR2 = cr2(linear, births$age),
    fixed_effects = lapply(cr2(update(linear, . ~ . + factor(age)), births$age), function(x) x[2:4]),
    HAC = errors(NeweyWest(restored, lag = 9, prewhite = FALSE))
  ),
  weighted = list(
    HC2 = errors(vcovHC(weighted, "HC2")), HC3 = errors(vcovHC(weighted, "HC3")),
    scaled = cr2(scaled(model.matrix(weighted), residuals(weighted), births$w), births$age)[-1],
    direct = cr2(weighted, births$age, inverse_var = TRUE)[-1],
    by_cluster = cr2(update(linear, weights = by_age), births$age, inverse_var = TRUE)
  ),
  logit = without_bias(glm(low ~ lwt + smoke + ht, binomial, births, control = exact)),
  poisson = without_bias(glm(ftv ~ lwt + smoke + ht, poisson, births, control = exact)),
  firms = cr2(firms, panel$firm),
  two_way = list(
    HC1 = errors(vcovCL(two_way, ~ firm + year, type = "HC1")),
    HC2 = errors(vcovCL(two_way, ~ firm + year, type = "HC2")),
    CR2 = errors(Reduce(`+`, Map(function(way, sign) sign * as.matrix(vcovCR(two_way, way, "CR2")), ways, c(1, 1, -1)))),
    df = cr2(two_way, panel$year)$df
  ),
  cox = cox(Surv(time, dead) ~ age + bili + edema, rep(1, nrow(pbc))),
  cox_strata = cox(Surv(time, dead) ~ age + bili + edema + strata(sex), pbc$sex)
)
write_json(out, "tests/reference/corrections.json", digits = 12, auto_unbox = TRUE)
