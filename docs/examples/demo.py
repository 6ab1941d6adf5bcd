"""What `make demo` prints: a linear, a logistic and a robust analysis of real data."""

import penreg

prostate = penreg.datasets.load("prostate")
model = penreg.ols("lpsa ~ .", prostate)
scad = model.fit()
print(scad.summary(), end="\n\n")

fits = {"LS": model.fit(0), "best subset": model.fit_best_subset(), "SCAD": scad}
fits |= {name: penreg.ols("lpsa ~ .", prostate, penalty=name).fit() for name in ("lasso", "hard")}
print(penreg.compare(fits, title="Prostate cancer: five fits side by side"), end="\n\n")

births = penreg.datasets.load("birthwt")
low_weight = penreg.logit("low ~ . - bwt + C(race)", births, penalty_groups="terms").fit("aic")
print(low_weight.summary(exponentiate=True), end="\n\n")

print(penreg.rlm("stack_loss ~ .", penreg.datasets.load("stackloss")).fit().summary())
