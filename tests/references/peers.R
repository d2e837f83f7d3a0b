# Figures from R's gmm and lavaan. make.py runs this in a folder with the data, and reads its JSON.
suppressMessages({
  library(gmm)
  library(lavaan)
})

smoothed <- gel(
  growth ~ income, ~ growth2 + income2 + tbill2, c(0, 1), data = read.csv("consumption.csv"),
  type = "EL", optfct = "nlminb", smooth = TRUE, kernel = "Truncated", bw = function(...) 5
)
stopifnot(smoothed$conv_par == 0)

factors <- cfa(
  "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9",
  read.csv("holzinger.csv"), estimator = "WLS",
  optim.method = "GN", optim.gn.tol.x = 1e-9
)

wages <- function(type) {
  fit <- gel(
    lwage ~ educ + exper + expersq, ~ exper + expersq + motheduc + fatheduc + huseduc,
    data = read.csv("mroz.csv"), type = type, tol_lam = 1e-12,
    control = list(reltol = 1e-15, maxit = 20000)
  )
  list(params = coef(fit))
}

figures <- function(fit) {
  list(names = names(coef(fit)), params = as.numeric(coef(fit)), bse = sqrt(diag(vcov(fit))))
}
answer <- list(
  smoothed = figures(smoothed),
  holzinger = figures(factors),
  mroz_by_gmm = list(el = wages("EL"), et = wages("ET"))
)
cat(jsonlite::toJSON(answer, digits = NA))
