# The MLE and its log-likelihood, for the files that peers.py has written.
suppressMessages(library(ergm))
net <- network(read.csv("ties.csv"), vertices = read.csv("nodes.csv"), directed = FALSE)
model <- as.formula(paste("net ~", readLines("formula.txt")))
seconds <- system.time(fit <- suppressMessages(ergm(model, control = control.ergm(seed = 1))))[["elapsed"]]
writeBin(c(seconds, unname(coef(fit))), "result")
