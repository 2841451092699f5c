# Closure among nodes that differ in ways that no column records. Only the true terms are candidates.
directed: false
features:
  team: {distribution: categorical, levels: [a, b, c, d]}
  sex: {distribution: categorical, levels: [f, m]}
heterogeneity: 0.5
theta:
  edges: -5.4
  homophily(team): 1.2
  homophily(sex): 0.5
  gwesp(0.3): 1.0
closure: 0.3
random_effects: true
activity: []
lambdas: [0]
tol: 0.001
mc_tolerance: 0.2  # which adds 2% to a standard error at most
sizes: [200]
replications: 200
