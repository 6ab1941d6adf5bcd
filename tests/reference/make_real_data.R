# Writes real_data.json. From the repository's root: Rscript tests/reference/make_real_data.R
suppressMessages({library(brglm2); library(splines); library(survival); library(jsonlite)})
data <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
births <- data("birthwt"); pbc <- data("pbc")
out <- list(versions = sapply(c("brglm2", "survival"), function(p) as.character(packageVersion(p)), simplify = FALSE))

# No heavy mother of 200 pounds or more has a `ptl`, and `bwt` separates `low` completely.
formulas <- c(ordinary = "low ~ age + smoke + ht", level = "I(ptl > 0) ~ age + I(lwt >= 200)", complete = "low ~ age + bwt")
jeffreys <- function(formula, family, ...) {
  fit <- glm(as.formula(formula), family, births, method = "brglmFit", type = "MPL_Jeffreys",
             epsilon = 1e-12, maxit = 20000, slowit = 0.3, ...)
  stopifnot(fit$converged)
  list(params = coef(fit), bse = sqrt(diag(vcov(fit))))
}
for (link in c("logit", "probit", "cloglog")) for (name in c("ordinary", "level"))
  out$firth[[link]][[name]] <- jeffreys(formulas[name], binomial(link))
out$firth$logit$complete <- jeffreys(formulas["complete"], binomial())
out$firth$poisson$level <- jeffreys("ptl ~ age + I(lwt >= 200)", poisson())

new <- c(10, 20, 33, 50)
out$poly <- predict(poly(births$age, 3), new)
out$bs <- suppressWarnings(predict(bs(births$age, df = 5), new))

tight <- coxph.control(eps = 1e-14, toler.chol = 1e-15, iter.max = 100)
fit <- coxph(Surv(time, status == 2) ~ age + log(bili) + strata(sex, edema), pbc, control = tight)
out$two_strata <- list(params = coef(fit), bse = sqrt(diag(vcov(fit))))
write_json(out, "tests/reference/real_data.json", digits = 12, auto_unbox = TRUE)
