# Friends of friends become friends. Three attributes matter, and six are noise.
directed: false
features:
  team: {distribution: categorical, levels: [a, b, c, d]}
  sex: {distribution: categorical, levels: [f, m]}
  age: normal
  x1: normal
  x2: normal
  x3: normal
  b1: bernoulli
  b2: bernoulli
  b3: bernoulli
closure: 0.3
theta:
  edges: -5.3
  homophily(team): 1.2
  homophily(sex): 0.5
  activity(age): 0.15
  gwesp(0.3): 1.0
tol: 0.001
mc_tolerance: 0.2  # which adds 2% to a standard error at most
sizes: [200]
replications: 200
