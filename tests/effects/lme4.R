# python -m tests.latent.classes | Rscript tests/latent/lme4.R > tests/latent/lme4.csv
library(lme4)
ties <- read.csv(file("stdin"))
row <- function(model, formula) {
  fit <- glmer(formula, ties, binomial, nAGQ = as.integer(model == "both"))
  data.frame(
    model, term = c("edges", "homophily(sex)", "block(budget)"), estimate = fixef(fit),
    std_error = sqrt(diag(as.matrix(vcov(fit)))), sd = sqrt(VarCorr(fit)$class[1]), loglik = as.numeric(logLik(fit))
  )
}
write.csv(rbind(
  row("blocks", tie ~ same + budget + (1 | class)),
  row("both", tie ~ same + budget + (1 | class) + (1 | sender) + (1 | receiver))
), row.names = FALSE)
