# python -m experiments.noise: how many terms of ten added columns of random numbers are selected.
# Files are in $TORCHDYAD_DATA/data. `watch` is a real effect that should stay selected.
Lazega:
  files: [lazega/friendship.csv, lazega/nodes.csv]
  draws: 20
  watch: homophily(office)
RO500:
  files: [deezer/RO500_edges.csv, deezer/RO500_genres.json]
  reading: {directed: false}
  draws: 20
email-Eu-core:
  files: [email-eu-core/email-Eu-core.txt, email-eu-core/email-Eu-core-department-labels.txt]
  options: {categorical: [attribute1]}
  draws: 5
  watch: homophily(attribute1)
