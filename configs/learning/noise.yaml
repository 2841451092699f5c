# A neural similarity of five columns, with BIC to say whether it matters.
groups: {x: [x0, x1, x2, x3, x4]}
homophily: {x: neural}
sender: []
receiver: []
n_lambdas: 15
