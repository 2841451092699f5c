# Give it after sparse.yaml: nodes then also differ in ways that no attribute records.
heterogeneity: 0.7
theta:
  reciprocity: 2
  edges: [-4.75, -5.6]
  homophily(x1): 1.0
  homophily(b1): 0.7
  homophily(b2): 0.3
  sender(x2): 0.3
  sender(b3=1): -0.4
  receiver(b4=1): 0.5
