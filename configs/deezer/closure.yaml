# A whole country, where friends of friends become friends and users differ in ways that no genre records.
# experiments/deezer.py leaves out the terms that the command's checked model has not selected.
closure: 0.0  # at larger decays the chains fill up around the best connected users
random_effects: true
lambdas: [0]
estimate: mle
mc_tolerance: 0.2
partners: 256  # for the pseudo-likelihood from which MCMC starts
