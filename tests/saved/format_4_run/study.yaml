features: {x: normal}
theta: {edges: -2.0, homophily(x): 1.5}
sizes: [30]
replications: 3
lambdas: [20, 5, 1]
workers: 1
