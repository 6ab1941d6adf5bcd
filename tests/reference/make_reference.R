# Writes reference.json. From the repository's root: Rscript tests/reference/make_reference.R
suppressMessages({library(glmnet); library(sandwich); library(survival); library(jsonlite)})
data <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
prostate <- data("prostate"); births <- data("birthwt"); pbc <- data("pbc")
births$w <- 1 + seq_len(nrow(births)) %% 3
pbc <- pbc[!is.na(pbc$protime), ]
pbc$dead <- pbc$status == 2
pbc$months <- ceiling(pbc$time / 30)  # many ties
pbc$start <- floor(pbc$months * (pbc$id %% 4) / 5)
pbc$w <- 0.5 + pbc$id %% 3

lasso <- function(x, y, family, lams, ...) {
  fit <- glmnet(as.matrix(x), y, family, lambda = lams, thresh = 1e-22, maxit = 1e8, ...)
  list(lams = lams, params = t(as.matrix(coef(fit))))
}
mothers <- births[c("age", "lwt", "smoke", "ptl", "ht", "ui")]
liver <- with(pbc, cbind(age, edema, log(bili), log(protime), log(albumin)))
lams <- c(0.1, 0.05, 0.02, 0.005)
out <- list(
  versions = sapply(c("glmnet", "sandwich", "survival"), function(p) as.character(packageVersion(p)), simplify = FALSE),
  lasso = list(
    linear = lasso(prostate[1:8], prostate$lpsa, "gaussian", 5 * lams),
    logistic = lasso(mothers, births$low, "binomial", lams),
    poisson = lasso(mothers, births$ftv, "poisson", lams),
    weighted = lasso(mothers, births$ftv, "poisson", lams, weights = births$w, offset = births$race / 10),
    cox = lasso(liver, Surv(pbc$months, pbc$dead), "cox", lams)
  )
)

tight <- glm.control(epsilon = 1e-15, maxit = 100)
for (family in c("binomial", "poisson")) {
  y <- if (family == "binomial") births$low else births$ftv
  fit <- glm(y ~ age + lwt + smoke, family, births, control = tight)
  fit <- glm(y ~ age + lwt + smoke, family, births, control = tight, start = coef(fit))
  out$errors[[family]] <- sapply(c("HC1", "HC3"), function(type) sqrt(diag(vcovHC(fit, type))), simplify = FALSE)
}

terms <- "age + edema + log(bili) + log(protime) + log(albumin)"
models <- c(
  plain = "Surv(months, dead) ~ %s", strata = "Surv(months, dead) ~ %s + strata(sex)",
  entry = "Surv(start, months, dead) ~ %s", both = "Surv(start, months, dead) ~ %s + strata(sex)",
  weighted = "Surv(months, dead) ~ %s + offset(id / 500)"
)
for (ties in c("efron", "breslow")) for (name in names(models)) {
  weights <- if (name == "weighted") pbc$w else rep(1, nrow(pbc))
  fit <- coxph(as.formula(sprintf(models[name], terms)), pbc, weights = weights, ties = ties, cluster = id,
               control = coxph.control(eps = 1e-14, toler.chol = 1e-15, iter.max = 100), model = TRUE)
  clustered <- crossprod(residuals(fit, "dfbeta", collapse = pbc$id %/% 4, weighted = TRUE))
  entry <- list(params = coef(fit), model = sqrt(diag(fit$naive.var)), robust = sqrt(diag(fit$var)),
                cluster = sqrt(diag(clustered)), llf = fit$loglik[2], concordance = unname(fit$concordance["concordance"]),
                martingale = head(residuals(fit), 10))
  if (name != "weighted") entry$survival <- summary(survfit(fit, pbc[2, ]), times = c(24, 60, 120))$surv
  out$cox[[ties]][[name]] <- entry
}
write_json(out, "tests/reference/reference.json", digits = 12, auto_unbox = TRUE)
