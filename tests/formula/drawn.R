# Writes drawn.csv, from this folder: formulas drawn at random, and what ergm counts for them in ../cases/formulas.
suppressMessages(library(ergm))
icuSetCollate(locale = "root")
set.seed(1)
people <- read.csv("../cases/formulas/people.csv", encoding = "UTF-8")
people$rank <- factor(people$rank, c("low", "mid", "high"))
x <- matrix(0, 30, 30)
x[sapply(read.csv("../cases/formulas/ties.csv")[1:2], match, people$id)] <- 1
networks <- list(directed = network(x), undirected = network(pmax(x, t(x)), directed = FALSE))
for (kind in names(networks)) for (name in names(people)[-1]) {
  networks[[kind]] %v% name <- if (name == "rank") as.integer(people$rank) else people[[name]]
}
one <- function(choices) choices[[sample(length(choices), 1)]]
column <- function() one(c("team", "rooms", "income", "status", "town", "rank"))
among <- function() one(c("2", "-1", "-2", "c(3,1)", "2:3", "c(TRUE,FALSE)", "-LARGEST", "SMALLEST", "TRUE"))
cells <- function(directed) {
  filled <- sprintf("matrix(c(TRUE,FALSE,FALSE), 3, 3%s)", c("", ", TRUE", ", byrow=TRUE"))
  one(c("2", "-1", "c(2,5)", "c(TRUE,FALSE)", if (directed) filled))
}
term <- function(directed) {
  one(c(
    sprintf('%s("%s", levels=%s)', one(c("nodefactor", if (directed) c("nodeofactor", "nodeifactor"))), column(), among()),
    sprintf('nodematch("%s", diff=%s, levels=%s)', column(), one(c("TRUE", "FALSE")), among()),
    sprintf('nodemix("%s", levels2=%s)', column(), cells(directed)),
    sprintf('nodemix("%s", base=1, levels=c(3,1), levels2=%s)', column(), one(c("2", "-1", "c(1,3)"))),
    sprintf('nodecov("%s"):nodematch("%s")', one(c("age", "stamp")), column()),
    sprintf('absdiff("age"):nodefactor("%s", levels=%s)', column(), among()),
    sprintf('triangle("%s", levels=%s)', column(), one(c("-1", "2:3", "c(1,3)")))
  ))
}
rows <- lapply(1:120, function(k) {
  kind <- names(networks)[1 + k %% 2]
  formula <- term(kind == "directed")
  net <- networks[[kind]]
  values <- suppressWarnings(summary(as.formula(paste("net ~", formula))))
  data.frame(network = kind, formula = formula, values = paste(format(values, digits = 15, trim = TRUE), collapse = " "))
})
write.csv(unique(do.call(rbind, rows)), "drawn.csv", row.names = FALSE)
