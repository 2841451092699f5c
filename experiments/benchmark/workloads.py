"""The networks that the benchmark fits."""

import numpy as np

import torchdyad as td
from experiments.common import config, data, deezer
from torchdyad.studies.features import draw_nodes


def paper(n):
    """A network from the paper's design, and its terms."""
    design = config("studies/paper.yaml")
    terms = {role: design[role] for role in ("homophily", "sender", "receiver")}
    terms["homophily"] |= dict.fromkeys(("v1", "v2"), td.similarity.Gaussian(1))
    nodes = draw_nodes(design["features"], n, np.random.default_rng(1))
    return td.simulate(nodes, design["theta"], **terms), terms


def popular_genres():
    """Deezer RO2000, undirected, with the genres that have 100 fans or more."""
    network = deezer("RO2000")
    fans = network.nodes["tags"].explode().value_counts()
    popular = set(fans.index[fans >= 100])
    tags = {
        user: [genre for genre in genres if genre in popular]
        for user, genres in network.nodes["tags"].items()
    }
    return td.read_network(network.edges, tags, directed=False)


def lazega():
    return td.read_network(data("lazega/friendship.csv"), data("lazega/nodes.csv"))


def email():
    folder = data("email-eu-core")
    return td.read_network(folder / "email-Eu-core.txt", folder / "email-Eu-core-department-labels.txt")


def formulas():
    """By name: a network for ergmx, the same for torchdyad, and a formula."""
    import ergmx
    import igraph

    school, firm = ergmx.datasets.load("faux.magnolia.high"), lazega()
    homes = [home for home in ergmx.datasets.load("Goeyvaerts") if home["included"]]
    graph = igraph.Graph(firm.n_nodes, firm.ties.tolist(), True, vertex_attrs=firm.nodes.to_dict("list"))
    return {
        "faux.magnolia.high": (school, td.read_network(school), 'edges + nodemix("Race") + nodemix("Sex")'),
        "households": (
            ergmx.Networks(homes),
            td.Network.stack(dict(enumerate(homes))),
            'edges + nodemix("gender") + absdiff("age")',
        ),
        "Lazega": (
            graph,
            firm,
            'edges + mutual + nodematch("office") + nodematch("practice") + nodematch("status") + '
            'nodematch("gender") + absdiff("years") + absdiff("age") + nodeocov("years") + nodeicov("years")',
        ),
    }


def closure_formulas():
    """As ``formulas``, with gwesp."""
    import ergmx

    school = 'edges + nodematch("Grade") + nodematch("Race") + nodematch("Sex") + gwesp(0.25, fixed=TRUE)'
    found = {name: (ergmx.datasets.load(name), school) for name in ("faux.mesa.high", "faux.magnolia.high")}
    found["Lazega"] = (
        formulas()["Lazega"][0].as_undirected(),
        'edges + nodematch("office") + nodematch("status") + nodematch("gender") + nodematch("practice") + '
        'absdiff("years") + gwesp(0.5, fixed=TRUE)',
    )
    return {name: (graph, td.read_network(graph), formula) for name, (graph, formula) in found.items()}


def hidden(n):
    """The study sparse_heterogeneous without reciprocity, and the options for its true terms."""
    design = config("studies/sparse.yaml") | config("studies/sparse_heterogeneous.yaml")
    nodes, theta = draw_nodes(design["features"], n, np.random.default_rng(1)), design["theta"]
    network = td.simulate(
        nodes, theta | {"reciprocity": 0, "edges": -4.3}, heterogeneity=design["heterogeneity"]
    )
    return network, {"homophily": ["x1", "b1", "b2"], "sender": ["x2", "b3"], "receiver": ["b4"]}


def classrooms(rooms):
    """Classrooms of 25."""
    features = {"grades": "normal", "girl": "bernoulli", "bus": "bernoulli"}
    nodes = draw_nodes(features, 25 * rooms, np.random.default_rng(1)).assign(
        room=np.arange(25 * rooms) // 25
    )
    theta = {"reciprocity": 2, "edges": -3.3, "homophily(girl)": 1.3, "homophily(grades)": 0.5}
    return td.simulate(nodes, theta, blocks="room")


TOWN = {"homophily(x1)": 1.0, "homophily(b1)": 0.5, "homophily(region)": 1.0, "activity(x2)": 0.2}


def town(n, heterogeneity=0.0):
    """An undirected network with a mean degree near 10, on ten attributes of which three are continuous."""
    features = dict.fromkeys(("x1", "x2", "x3"), "normal") | {f"b{k}": "bernoulli" for k in range(1, 7)}
    features["region"] = {"distribution": "categorical", "levels": ["east", "north", "south", "west"]}
    theta = TOWN | {"edges": np.log(3.1 / n) - heterogeneity**2}
    nodes = draw_nodes(features, n, np.random.default_rng(1))
    return td.simulate(nodes, theta, directed=False, heterogeneity=heterogeneity)
