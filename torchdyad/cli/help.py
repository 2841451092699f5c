"""The short help of ``torchdyad fit``. The whole list is made from the option classes."""

FIT_HELP = """\
usage: torchdyad fit --edges FILE [--nodes FILE] --out DIR [--config FILE] [options]

Fit a network, check the result, and write tables and a report to a folder.

Examples:
  Select among all attributes:
    torchdyad fit --edges ties.csv --nodes people.csv --out runs/first
  Name the attributes, and allow for friends of friends:
    torchdyad fit --edges ties.csv --nodes people.csv --homophily age,sex --closure true --out runs/two
  Fit a formula from ergm, without selection:
    torchdyad fit --edges ties.csv --nodes people.csv --lambdas 0 --out runs/ergm \\
      --formula 'edges + mutual + nodematch("sex") + gwesp(0.5, fixed=TRUE)'

The usual options:
  --edges FILE          The ties: an edge list, an adjacency matrix or a graph file.
  --nodes FILE          The node attributes.
  --out DIR             The folder to write. The model to quote is in its checked/.
  --directed false      Ties have no direction.
  --dyadic NAME=FILE    A covariate of pairs, such as distance=km.csv.
  --homophily A,B       The columns that get this term; by default all. So too --sender and --receiver.
  --formula TEXT        All the terms, in ergm's syntax.
  --focus A,B           The columns that you came to test. They are always estimated, and reported first.
  --closure true        Add the closing of triangles to the candidates.
  --random_effects true Let nodes differ in ways that no column records.
  --waves COLUMN        The same people in several waves; true for a folder with a file for each.
  --family poisson      Ties are counts or flows, in the column that --weight names.
  --criterion NAME      What chooses the terms: bic (the default), nbic, ebic, aic or cv.
  --second_model BOOL   Make every check of the result, or none.
  --config FILE         A YAML file with any of the options. Flags override it.

--help-all lists every option. `torchdyad inspect` shows how the files are read."""
