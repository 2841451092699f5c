# The SD of a random slope among blocks.
cells <- read.csv("cells.csv")
fit <- lme4::glmer(cbind(ties, pairs - ties) ~ same + (0 + same | room), cells, binomial)
writeBin(sqrt(as.numeric(lme4::VarCorr(fit)$room)), "result")
