# A learned bandwidth for each of ten columns.
groups: {x: [x0, x1, x2, x3, x4, x5, x6, x7, x8, x9]}
homophily: {x: learned_gaussian}
sender: []
receiver: []
holdout: 0.2
refit: true
n_lambdas: 10
