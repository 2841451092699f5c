# A whole country, where friends of friends become friends and users differ in ways that no genre records.
directed: false
closure: 0.0  # the decay of gwesp; at 0.5 the model is degenerate
random_effects: true
estimate: mle
mc_tolerance: 0.2
partners: 256  # the sample only screens the terms, and the chains run on all dyads
second_model: false
seed: 1
