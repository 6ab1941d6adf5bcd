# Writes validation.json from R's rms, mice (with mitml), survival and pROC. Run it from the repository's root:
#   Rscript tests/reference/make_validation.R
suppressMessages({
  library(rms)
  library(mice)
  library(survival)
  library(pROC)
  library(jsonlite)
})
set.seed(1)

read <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
births <- read("birthwt")
pbc <- transform(read("pbc"), dead = as.integer(status == 2))
staged <- subset(pbc, !is.na(stage))

# Each measure's apparent value and optimism, under penreg's names. Somers' Dxy is 2 (C - 1/2).
validated <- function(fit, rows) {
  table <- unclass(rms::validate(fit, B = 4000))[rows, c("index.orig", "optimism")]
  rownames(table) <- names(rows)
  if ("c" %in% names(rows)) table["c", ] <- table["c", ] / 2 + c(0.5, 0)
  apply(table, 1, unname, simplify = FALSE)
}
line <- c(calibration_slope = "Slope", calibration_intercept = "Intercept")
mother <- low ~ age + lwt + smoke + ht + ui + ptl
patient <- Surv(time, dead) ~ age + edema + log(bili) + albumin + sex
validation <- list(
  ols = validated(ols(lpsa ~ lcavol + lweight + age + lbph + svi + lcp, read("prostate"), x = TRUE, y = TRUE),
                  c(deviance = "MSE", r2 = "R-square", line)),
  logit = validated(lrm(mother, births, x = TRUE, y = TRUE), c(c = "Dxy", brier = "B", line)),
  cox = validated(cph(patient, pbc, x = TRUE, y = TRUE), c(c = "Dxy", line[1])),
  ordinal = validated(lrm(stage ~ age + edema + log(bili) + albumin, staged, x = TRUE, y = TRUE),
                      c(c = "Dxy", line[1]))
)

# Fitted to the odd rows, and scored on the even ones.
odd <- function(data) data[seq(1, nrow(data), 2), ]
even <- function(data) data[seq(2, nrow(data), 2), ]
chances <- predict(glm(mother, binomial, odd(births), epsilon = 1e-14), even(births), type = "response")
probabilities <- val.prob(chances, even(births)$low, pl = FALSE)
hazards <- coxph(patient, odd(pbc))
test <- even(pbc)
test$eta <- predict(hazards, test)
risks <- 1 - c(summary(survfit(hazards, test), times = 2000)$surv)
# Deaths come before the censorings of the same day.
censoring <- survfit(Surv(time - dead / 2, 1 - dead) ~ 1, test)
uncensored <- stepfun(censoring$time, c(1, censoring$surv))
died <- test$dead == 1 & test$time <= 2000
pairs <- concordance(Surv(time, dead) ~ eta, test, reverse = TRUE)
line_fit <- coxph(Surv(time, dead) ~ eta, test, robust = TRUE)
evaluation <- list(
  logit = list(c = probabilities[["C (ROC)"]], brier = probabilities[["Brier"]],
               calibration_slope = probabilities[["Slope"]], calibration_intercept = probabilities[["Intercept"]]),
  delong = sqrt(var(roc(even(births)$low, chances, direction = "<", quiet = TRUE))),
  cox = list(
    c = pairs$concordance, calibration_slope = unname(coef(line_fit)),
    brier = mean(died * (1 - risks)^2 / uncensored(test$time - 0.5) + (test$time > 2000) * risks^2 / uncensored(2000))
  ),
  cox_errors = list(c = sqrt(pairs$var), calibration_slope = sqrt(c(vcov(line_fit))))
)

imputed <- mice(pbc[c("time", "dead", "age", "albumin", "copper", "ascites", "stage")], m = 5, printFlag = FALSE)
pooled <- function(fits) {
  each <- sapply(fits$analyses, function(fit) cbind(coef(fit), sqrt(diag(vcov(fit)))), simplify = "array")
  table <- pool(fits)$pooled
  list(estimates = t(each[, 1, ]), errors = t(each[, 2, ]), complete_df = table$dfcom[1],
       params = table$estimate, bse = sqrt(table$t), df = table$df, fmi = table$fmi)
}
linear <- with(imputed, lm(albumin ~ factor(stage) + age + log(copper) + ascites))
joint <- D1(linear, with(imputed, lm(albumin ~ age + log(copper) + ascites)), dfcom = 1e9)$result
write_json(list(
  validation = validation, evaluation = evaluation,
  imputed = lapply(imputed$imp[c("copper", "ascites", "stage")], function(values) t(as.matrix(values))),
  pooled = list(
    ols = pooled(linear),
    logit = pooled(with(imputed, glm(dead ~ age + log(copper) + ascites, family = binomial, epsilon = 1e-14))),
    cox = pooled(with(imputed, coxph(Surv(time, dead) ~ age + log(copper) + ascites)))
  ),
  stage_f = joint[1, "F.value"]
), "tests/reference/validation.json", digits = 12, auto_unbox = TRUE)
