# A sparse network like real ones: mean degree near 10, and six effects among 20 attributes.
features:
  x1: normal
  x2: normal
  x3: normal
  x4: normal
  b1: {distribution: bernoulli, p: 0.5}
  b2: {distribution: bernoulli, p: 0.3}
  b3: {distribution: bernoulli, p: 0.5}
  b4: {distribution: bernoulli, p: 0.3}
  b5: {distribution: bernoulli, p: 0.5}
  b6: {distribution: bernoulli, p: 0.3}
  b7: {distribution: bernoulli, p: 0.5}
  b8: {distribution: bernoulli, p: 0.3}
  b9: {distribution: bernoulli, p: 0.5}
  b10: {distribution: bernoulli, p: 0.3}
  b11: {distribution: bernoulli, p: 0.5}
  b12: {distribution: bernoulli, p: 0.3}
  b13: {distribution: bernoulli, p: 0.5}
  b14: {distribution: bernoulli, p: 0.3}
  b15: {distribution: bernoulli, p: 0.5}
  b16: {distribution: bernoulli, p: 0.3}
theta:
  reciprocity: 2
  edges: [-4.35, -5.15]
  homophily(x1): 1.0
  homophily(b1): 0.7
  homophily(b2): 0.3
  sender(x2): 0.3
  sender(b3=1): -0.4
  receiver(b4=1): 0.5
estimates_by: [bic]
tol: 0.001  # in standard errors, so far below the Monte Carlo error
sizes: [200, 500]
replications: 100
