# The figures in test_dynamic.py: the first coefficients, the moments and Sargan's statistic.
library(plm)
data("EmplUK")
show <- function(formula, ...) {
  fit <- pgmm(formula, EmplUK, model = "twosteps", ...)
  cat(sprintf("%.6f", coef(fit)[1:2]), ncol(fit$W[[1]]), sprintf("%.4f", sargan(fit)$statistic), "\n")
}
cat("plm", format(packageVersion("plm")), "\n")
show(log(emp) ~ lag(log(emp), 1:2) + lag(log(wage), 0:1) + log(capital) + lag(log(output), 0:1) |
  lag(log(emp), 2:99), effect = "twoways")
show(log(emp) ~ lag(log(emp), 1) + log(wage) | lag(log(emp), 2:3) + lag(log(wage), 1:3),
  effect = "individual")
show(log(emp) ~ lag(log(emp), 1) + log(wage) | lag(log(emp), 2:99) + lag(log(wage), 2:99),
  effect = "twoways", collapse = TRUE)
show(log(emp) ~ lag(log(emp), 1:2) | lag(log(emp), 2:99), effect = "individual",
  transformation = "ld")
