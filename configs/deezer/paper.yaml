# The paper's reading of a Deezer sample: ties have a direction, every term is penalised, and NBIC chooses.
directed: true
drop_isolates: true
unpenalized: []
criterion: nbic
refine: false  # the paper chooses among the points of its grid
