# The reference values in test_partial_spline.py. Run in the folder that holds cps1985.csv.
library(mgcv)
d <- read.csv("cps1985.csv", stringsAsFactors = TRUE)
knots <- list(experience = sort(unique(d$experience)))
default <- gam(log(wage) ~ gender + union + education + s(experience), data = d)
full <- gam(log(wage) ~ gender + union + education + s(experience, bs = "cr", k = 52),
            data = d, knots = knots)
print(summary(default)$p.table[, 1:2], digits = 9)
print(summary(full)$p.table[, 1:2], digits = 9)
print(c(df = sum(full$edf), variance = full$sig2), digits = 9)
new <- data.frame(gender = "male", union = "no", education = 12, experience = c(0, 10.5, 40, 55))
print(predict(full, new, se.fit = TRUE), digits = 9)
