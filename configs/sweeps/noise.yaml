# How many terms of ten added columns of random numbers are selected, without and with random effects.
datasets:
  lazega:
    edges: ${TORCHDYAD_DATA}/data/lazega/friendship.csv
    nodes: ${TORCHDYAD_DATA}/data/lazega/nodes.csv
  deezer-500:
    edges: ${TORCHDYAD_DATA}/data/deezer/RO500_edges.csv
    nodes: ${TORCHDYAD_DATA}/data/deezer/RO500_genres.json
    directed: false
  email:
    edges: ${TORCHDYAD_DATA}/data/email-eu-core/email-Eu-core.txt
    nodes: ${TORCHDYAD_DATA}/data/email-eu-core/email-Eu-core-department-labels.txt
    categorical: [attribute1]
    noise_test: 5
models:
  plain:
  random-effects: {random_effects: true}
noise_test: 20
out: runs/noise
