# Four models of Cora's citations, each scored on all of a tenth of the dyads.
edges: ${TORCHDYAD_DATA}/data/cora/edges.csv
nodes: ${TORCHDYAD_DATA}/data/cora/words.json
directed: false
holdout: 0.1
activity: []
lambdas: [0]
estimate: pseudo
learn_share: 0.85
precision: 32
models:
  cosine: {homophily: {tags: cosine}}
  cosine-and-closure: {homophily: {tags: cosine}, closure: true}
  graph: {homophily: {tags: graph}}
  graph-and-closure: {homophily: {tags: graph}, closure: true}
seeds: [0, 1, 2]
out: runs/cora
