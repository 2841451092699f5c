# What 2,000 Deezer users' genres tell of their ties. Every model has an activity term for each as a candidate.
edges: ${TORCHDYAD_DATA}/data/deezer/RO2000_edges.csv
nodes: ${TORCHDYAD_DATA}/data/deezer/RO2000_genres.json
directed: false
holdout: 0.2
n_lambdas: 25
models:
  none: {homophily: []}
  each-genre: {homophily: [tags]}
  jaccard: {homophily: {tags: jaccard}}
  mahalanobis: {homophily: {tags: mahalanobis}}
  neural: {homophily: {tags: neural}}
seeds: [0, 1, 2]
out: runs/genres
