# Link prediction on any graph whose node table is JSON of id → tags. Add --edges, --nodes and --out.
directed: false
homophily: {tags: graph}
activity: []
sender: []
receiver: []
lambdas: [0]
learn_share: 0.85  # the rest gives θ and its errors
precision: 32
second_model: false
gof: 0
