# One model with crossed, uncorrelated sender and receiver effects, on the table that peers.py has written.
suppressMessages(library(glmmTMB))
pairs <- read.csv("pairs.csv")
model <- reformulate(c(grep("^X", names(pairs), value = TRUE), "(1 | i)", "(1 | j)"), "y")
seconds <- system.time(fit <- glmmTMB(model, pairs, binomial))[["elapsed"]]
writeBin(c(seconds, unname(fixef(fit)$cond)), "result")
