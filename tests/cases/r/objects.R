# Writes the other files here, from this folder: one made-up network in the forms that R holds it in.
ties <- data.frame(from = c("a", "a", "b", "c", "d", "d"), to = c("b", "c", "a", "d", "a", "e"), weight = c(1, 2, 1, 3, 1, 1))
staff <- data.frame(id = letters[1:6], rank = factor(c("low", "high", "mid", "low", NA, "mid"), c("low", "mid", "high")), age = 21:26)
x <- matrix(0, 6, 6, dimnames = list(staff$id, staff$id))
x[as.matrix(ties[1:2])] <- 1
if (requireNamespace("igraph", quietly = TRUE)) {
  saveRDS(igraph::graph_from_data_frame(ties, vertices = staff), "igraph.rds")
} else {
  net <- network::network(ties, vertices = staff)
  gap <- net
  gap["b", "f"] <- NA
  two <- network::network(x[1:2, 3:6] + diag(4)[1:2, ] > 0, bipartite = 2, directed = FALSE)
  save(net, gap, two, file = "networks.RData")
  helper <- function() stop("never run")
  waves <- list(spring = x, autumn = t(x) * 0 + (row(x) < col(x)))
  cube <- array(c(x, t(x)), c(6, 6, 2), list(staff$id, staff$id, c("likes", "back")))
  sparse <- Matrix::Matrix(x, sparse = TRUE)
  save(waves, cube, sparse, staff, helper, file = "course.rda", compress = "xz")
  save(ties, staff, file = "frames.rda", ascii = TRUE, version = 2)
  saveRDS(table(ties$from, ties$to), "table.rds")
  saveRDS(Reduce(function(inner, k) list(inner), 1:60, x), "deep.rds")
  saveRDS(list(1:2e9), "huge.rds")
}

# An edge list that knows its size, waves in the forms of RSiena and tergm, and RSiena's unnamed matrices.
local({
  set.seed(1)
  g <- network::network.initialize(9, directed = FALSE)
  g[1, 2] <- g[2, 3] <- g[3, 4] <- g[1, 4] <- g[2, 5] <- 1
  saveRDS(network::as.edgelist(g), "edgelist.rds")
  waves <- array(0, c(8, 8, 3))
  for (k in 1:3) waves[cbind(1:(4 + k), 2:(5 + k), k)] <- 1
  saveRDS(waves, "array.rds")
  saveRDS(lapply(1:3, function(k) network::network(waves[, , k])), "list.rds")
  s501 <- waves[, , 1]
  s502 <- waves[, , 2]
  s503 <- waves[, , 3]
  seat <- c(8, 7, 6, 5, 4, 3, 2, 1)
  drink <- matrix(1:24, 8)
  save(s503, s501, s502, seat, drink, file = "siena.rda")
})
