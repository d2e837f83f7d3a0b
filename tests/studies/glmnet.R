# The held-out deviance of cv.glmnet at lambda.min, averaged over five draws of its folds.
# The CSV file has the response, then the columns. Each third of the rows is held out in turn.
suppressMessages(library(glmnet))
data <- as.matrix(read.csv(commandArgs(TRUE)[1]))
set.seed(1)
for (part in 0:2) {
  out <- (seq_len(nrow(data)) - 1) %% 3 == part
  losses <- replicate(5, {
    fit <- cv.glmnet(data[!out, -1], data[!out, 1], family = "binomial", nfolds = 5)
    p <- predict(fit, data[out, -1], s = "lambda.min", type = "response")
    -2 * mean(log(ifelse(data[out, 1] == 1, p, 1 - p)))
  })
  cat(mean(losses), "\n")
}
