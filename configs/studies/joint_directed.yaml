# Closure among nodes that differ in how much they send and receive. Only the true terms are candidates.
features:
  team: {distribution: categorical, levels: [a, b, c, d]}
  sex: {distribution: categorical, levels: [f, m]}
heterogeneity: 0.5
correlation: 0.3
theta:
  edges: -5.6
  reciprocity: 1.5
  homophily(team): 1.2
  homophily(sex): 0.5
  gwesp(0.3): 0.7
closure: 0.3
random_effects: true
sender: []
receiver: []
lambdas: [0]
tol: 0.001
mc_tolerance: 0.2  # which adds 2% to a standard error at most
sizes: [200]
replications: 200
