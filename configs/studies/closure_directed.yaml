# Give it after closure.yaml.
directed: true
theta:
  edges: -5.3
  reciprocity: 1.5
  homophily(team): 1.2
  homophily(sex): 0.5
  sender(age): 0.15
  gwesp(0.3): 0.6
