# A neural similarity of two coordinates.
groups: {x: [x0, x1]}
homophily: {x: neural}
sender: []
receiver: []
holdout: 0.2
refit: true
n_lambdas: 10
