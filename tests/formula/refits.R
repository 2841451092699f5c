# Adds R's estimates to refits.csv, from this folder. `python -m tests.formula.test_constraints` writes its formulas.
suppressMessages(library(tergm))
people <- read.csv("../cases/formulas/people.csv")
x <- matrix(0, 30, 30)
x[sapply(read.csv("../cases/formulas/ties.csv")[1:2], match, people$id)] <- 1
described <- function(net) {
  for (name in c("sex", "team")) net %v% name <- people[[name]]
  network.vertex.names(net) <- 0:29
  net
}
later <- ifelse((row(x) + col(x) - 2) %% 3 > 0, x, t(x))
networks <- list(
  directed = described(network(x)),
  undirected = described(network(pmax(x, t(x)), directed = FALSE)),
  two_mode = described(network(x[1:12, 13:30], bipartite = 12, directed = FALSE)),
  waves = list(described(network(x)), described(network(later)))
)
# blockdiag needs each block's nodes side by side.
sorted <- order(people$team)
networks$teams <- network((x * outer(people$team, people$team, "=="))[sorted, sorted])
for (name in c("sex", "team")) networks$teams %v% name <- people[[name]][sorted]

poisson <- function(formula) {
  design <- ergmMPLE(formula, output = "dyadlist")$predictor
  glm((x + 2 * t(x))[design[, 1:2]] ~ 0 + design[, -(1:2)], family = stats::poisson)
}
rows <- read.csv("refits.csv")
for (k in seq_len(nrow(rows))) {
  net <- networks[[rows$network[k]]]
  parts <- strsplit(rows$formula[k], "# constraints=")[[1]]
  formula <- as.formula(paste("net ~", parts[1]))
  # All dyads are independent, so the MPLE is the MLE. For counts it gives the design of a Poisson GLM.
  fit <- suppressMessages(switch(rows$network[k],
    waves = tergm(formula, estimate = "CMPLE", times = 1:2),
    counts = poisson(as.formula(paste("networks$directed ~", sub("sum", "edges", parts[1])))),
    ergm(formula, constraints = as.formula(if (length(parts) > 1) parts[2] else "~."), estimate = "MPLE")
  ))
  at <- grep("nodematch", names(coef(fit)))
  rows[k, c("estimate", "error")] <- signif(c(coef(fit)[at], sqrt(vcov(fit)[at, at])), 7)
}
write.csv(rows, "refits.csv", row.names = FALSE)
