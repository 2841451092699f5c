# The SD of the blocks' intercepts, for the file that peers.py has written.
suppressMessages(library(lme4))
cells <- read.csv("cells.csv")
terms <- c(setdiff(names(cells), c("block", "ties", "pairs")), "(1 | block)")
fit <- glmer(reformulate(terms, "cbind(ties, pairs - ties)"), cells, binomial)
writeBin(sqrt(VarCorr(fit)$block[1]), "result")
