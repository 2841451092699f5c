# The simulation of Xing, Wang, Wood and Zou (Tables 1 and 2), with g(v) = |v|.
features:
  v1: normal
  v2: normal
  v3: {distribution: bernoulli, p: 0.5}
  v4: {distribution: bernoulli, p: 0.5}
theta: {reciprocity: 6, edges: -6, homophily(v1): 6, sender(v1): -6, receiver(v1): 6}
homophily:
  v1: &gaussian {class_path: torchdyad.similarity.Gaussian, init_args: {bandwidth: 1}}
  v2: *gaussian
  v3: match
  v4: match
sender: {v1: norm, v2: norm, v3: norm, v4: norm}
receiver: {v1: norm, v2: norm, v3: norm, v4: norm}
unpenalized: []
criterion: nbic
refine: false  # the paper chooses among the points of a grid
estimates_by: [nbic, bic]
tol: 0.001  # in standard errors, so far below the Monte Carlo error
sizes: [50, 100, 150, 200, 400]
replications: 1000
