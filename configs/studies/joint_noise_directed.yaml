# Give it after joint_noise.yaml.
directed: true
correlation: 0.3
theta:
  edges: -5.6
  reciprocity: 1.5
  homophily(team): 1.2
  homophily(sex): 0.5
  sender(age): 0.23
  gwesp(0.3): 0.7
replications: 100
