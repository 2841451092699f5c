# Writes statistics.csv, from this folder: what ergm counts in the made-up networks of ../cases/formulas.
suppressMessages(library(ergm))
people <- read.csv("../cases/formulas/people.csv")
ties <- sapply(read.csv("../cases/formulas/ties.csv")[1:2], match, people$id)
x <- matrix(0, 30, 30)
x[ties] <- 1
thin <- x * ((row(x) + 2 * col(x)) %% 5 < 2)
networks <- list(
  directed = network(x), undirected = network(pmax(thin, t(thin)), directed = FALSE),
  two_mode = network(x[1:12, 13:30], bipartite = 12, directed = FALSE)
)
types <- function(term) sprintf(term, c("OTP", "ITP", "OSP", "ISP", "RTP"))
any_kind <- c("isolates", "twopath", "dsp(1:2)", "gwdsp(0.3, fixed=TRUE)", "gwnsp(1.2, fixed=TRUE)", "dsp(0)")
one_mode <- c(
  "triangle", 'triangle("sex")', 'triangle("team", diff=TRUE)', 'triangle("team", levels=-1)', "transitiveties",
  "cyclicalties", 'transitiveties("sex")', 'cyclicalties("sex")', "esp(0:3)", "nsp(0:1)", "dgwesp(0, TRUE)",
  "balance", "cycle(3:4)", 'transitiveties("team", levels=1)', 'cyclicalties("team", levels=1)'
)
formulas <- list(
  directed = c(
    any_kind, one_mode, types('gwesp(0.7, fixed=TRUE, type="%s")'), types('dgwdsp(2, fixed=TRUE, type="%s")'),
    types('gwnsp(0.2, fixed=TRUE, type="%s")'), types('desp(0:1, type="%s")'), types('ddsp(0:1, "%s")'),
    "ttriple", "ctriple", 'ttriple("sex")', 'ctriple("sex", diff=TRUE)', "m2star", "asymmetric",
    'asymmetric("sex")', 'asymmetric("team", diff=TRUE)', "gwidegree(0.5, TRUE)", 'gwodegree(1, TRUE, "sex")',
    "istar(1:3)", 'ostar(2, "team")', "idegree(3:5)", 'odegree(5:6, by="sex")',
    'idegree(0:2, by="team", homophily=TRUE)', "idegree1.5", "odegree1.5", "transitive", "cycle(2)",
    "idegrange(3, 6)", "odegrange(c(2, 6), c(6, +Inf))", 'odegrange(1, by="team", homophily=TRUE, levels=1)',
    'ostar(2, "team", levels=1)', 'istar(2, "team", levels=2)', 'ttriple("team", levels=1)',
    'ctriple("team", levels=1)', 'ttriple("team", diff=TRUE, levels=1)', 'triangle("team", levels=1)',
    'odegree(1:2, "team", homophily=TRUE, levels=1)', 'idegree(1:2, "team", levels=1)'
  ),
  undirected = c(
    any_kind, one_mode, "gwdegree(0.5, fixed=TRUE)", 'gwdegree(0.5, fixed=TRUE, attr="team", levels=2:3)',
    "kstar(2:4)", 'kstar(2, "sex")', "degree(2:5)", 'degree(3:4, by="team")', 'degree(0:2, "sex", TRUE)',
    "degree1.5", "concurrent", 'concurrent(by="sex")', 'gwesp(0.4, fixed=TRUE, type="OSP")', "degrange(2)",
    'degrange(1:2, 4, "sex")', 'kstar(2, "team", levels=1)', 'degree(0:2, "team", homophily=TRUE, levels=1)',
    'triangle("team", levels=2)'
  ),
  two_mode = c(
    any_kind, "gwb1dsp(0.5, TRUE)", "gwb2dsp(0.9, TRUE)", "b1dsp(0:2)", "b2dsp(0:1)", "gwb1degree(0.5, TRUE)",
    'gwb2degree(0.5, TRUE, "sex")', "b1degree(2:4)", 'b2degree(1:2, "sex")', "b1star(2:3)",
    'b2star(2, "sex")', "b1concurrent", "b2concurrent", "degree(1:2)", "kstar(2)", 'b1nodematch("sex")',
    'b2nodematch("team", diff=TRUE)', 'b1nodematch("sex", alpha=0.5)', 'b2nodematch("sex", beta=0.5)',
    'b1nodematch("sex", alpha=0)', 'b1nodematch("sex", beta=0)', 'b1nodematch("team", levels=-1)',
    'b1nodematch("sex", diff=TRUE, byb2attr="team")', 'b2nodematch("sex", beta=0.3, byb1attr="sex")',
    "cycle(4)", "b1degrange(2, 4)", 'b2degrange(1, 3, "sex")', 'b2star(2, "team", levels=1)',
    'b1star(2, "team", levels=1)'
  )
)
rows <- do.call(rbind, lapply(names(networks), function(kind) {
  net <- networks[[kind]]
  for (name in c("sex", "team")) net %v% name <- people[[name]]
  do.call(rbind, lapply(formulas[[kind]], function(formula) {
    # With its cache, ergm 4.12 miscounts the ties' shared partners of type RTP.
    found <- summary(as.formula(paste("net ~", formula)), term.options = list(cache.sp = FALSE))
    data.frame(network = kind, formula, values = paste(signif(found, 12), collapse = " "))
  }))
}))
write.csv(rows, "statistics.csv", row.names = FALSE)
