# The design of joint.yaml, with six columns of noise, and an effect of age whose z is about 4.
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
heterogeneity: 0.5
theta:
  edges: -5.4
  homophily(team): 1.2
  homophily(sex): 0.5
  activity(age): 0.17
  gwesp(0.3): 1.0
closure: 0.3
random_effects: true
n_lambdas: 12
tol: 0.001
mc_tolerance: 0.2
sizes: [200]
replications: 200
