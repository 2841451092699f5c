# The conditional MLE and its log-likelihood, for the files that peers.py has written.
suppressMessages(library(tergm))
ties <- read.csv("ties.csv")
waves <- lapply(split(ties[2:3], ties$wave), network, vertices = read.csv("nodes.csv"))
model <- as.formula(paste("waves ~", readLines("formula.txt")))
seconds <- system.time(
  fit <- suppressMessages(tergm(model, estimate = "CMLE", control = control.tergm(seed = 1)))
)[["elapsed"]]
writeBin(c(seconds, unname(coef(fit))), "result")
