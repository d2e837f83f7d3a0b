# Fit the model of test_r_peers.py. Arguments: a CSV file, and the task.
# It prints the estimates, then their standard errors, one number to a line.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])

if (arguments[2] == "smoothed") {
  suppressMessages(library(gmm))
  fit <- gel(
    y ~ d + w, ~ w + z1 + z2, c(1, 2, 1), data = data, type = "EL", optfct = "nlminb",
    smooth = TRUE, kernel = "Truncated", bw = function(...) 5
  )
  answer <- c(coef(fit), sqrt(diag(vcov(fit))))
} else {
  suppressMessages(library(momentfit))
  model <- momentModel(y ~ d, ~ z1 + z2 + w, data = data, vcov = "MDS")
  fit <- gelFit(model, arguments[2], tControl = list(control = list(reltol = 1e-15)))
  answer <- c(coef(fit), sqrt(diag(vcov(fit, robToMiss = TRUE)$vcov_par)))
}
cat(sprintf("%.17g", answer), sep = "\n")
