# One learned similarity of all genres in place of a homophily term for each. Read the ties with directed: false.
homophily: {tags: mahalanobis}
holdout: 0.2
n_lambdas: 25
