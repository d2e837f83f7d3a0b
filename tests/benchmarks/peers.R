# Time an R peer on data that cases.py wrote. Arguments: task, file, rows, columns, and options.
# It prints the seconds of CPU time, then the answer, one number to a line.
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
size <- as.integer(arguments[3:4])
data <- matrix(readBin(arguments[2], "double", prod(size)), size[1], byrow = TRUE)

run <- switch(task,
  melt_inner = {
    loadNamespace("melt")
    control <- melt::el_control(nthreads = 1L, tol_l = 1e-10)
    function() melt::el_eval(data, control = control)$statistic
  },
  gmm_inner = {
    loadNamespace("gmm")
    function() {
      lambda <- gmm::getLamb(data, rep(0, ncol(data)), type = "EL", method = "Wu")$lambda
      2 * sum(log(1 - data %*% lambda))
    }
  },
  gel = {
    suppressMessages(library(gmm))
    p <- as.integer(arguments[6])
    y <- data[, 1]
    x <- data[, 2:(p + 1)]
    z <- data[, -(1:(p + 1))]
    start <- c(coef(gmm(y ~ x - 1, ~ z - 1, vcov = "MDS")))
    # Wu's algorithm exists for EL alone.
    inside <- if (arguments[5] == "EL") "Wu" else "nlminb"
    function() coef(gel(y ~ x - 1, ~ z - 1, start, type = arguments[5], optfct = "nlminb", optlam = inside))
  },
  melt_intervals = {
    suppressMessages(library(melt))
    frame <- data.frame(data)
    control <- el_control(nthreads = 1L)
    function() t(confint(el_lm(X1 ~ . - 1, frame, control = control), control = control))
  }
)

best <- Inf
for (attempt in 1:3) {
  seconds <- system.time(answer <- run())
  best <- min(best, seconds[["user.self"]] + seconds[["sys.self"]])
  if (best > 2) break
}
cat(sprintf("%.17g", c(best, answer)), sep = "\n")
