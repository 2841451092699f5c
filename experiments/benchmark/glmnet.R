# The pilot fit and the adaptive lasso path with glmnet, on the doubles that peers.py has written.
suppressMessages(library(glmnet))
doubles <- function(name) readBin(name, "double", file.size(name) / 8)
y <- doubles("y")
x <- matrix(doubles("x"), length(y))
lambda <- doubles("lambda")

lasso <- function(x, y, ...) glmnet(x, y, family = "binomial", standardize = FALSE, ...)
invisible(coef(lasso(matrix(rnorm(400), 200), rep(0:1, 100))))

seconds <- system.time({
  weights <- 1 / abs(as.vector(lasso(x, y, lambda = 0)$beta))
  # glmnet averages the likelihood, and rescales the weights to a mean of 1.
  path <- coef(lasso(x, y, lambda = lambda * mean(weights) / length(y), penalty.factor = weights))
})[["elapsed"]]
writeBin(c(seconds, weights, as.vector(path)), "result")
