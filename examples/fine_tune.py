"""Fine-tune a sentence encoder on the ties: ``python examples/fine_tune.py ties.csv people.csv bio tuned``.

The encoder is saved in the folder ``tuned``, for ``td.similarity.Text``. Fit it to other nodes than these.
"""

import sys
from dataclasses import replace

import torch
from sentence_transformers import SentenceTransformer

import torchdyad as td

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
TIES_A_BATCH = 32


class Tuned(td.similarity.Cosine):
    """The cosine of two texts' embeddings. Its feature is the number of each node's text."""

    def __init__(self, name: str, texts: list[str]) -> None:
        super().__init__()
        self.encoder = SentenceTransformer(name, device="cpu")
        self.texts = texts

    def encode(self, x: torch.Tensor) -> torch.Tensor:
        texts = [self.texts[number] for number in x[:, 0].long().tolist()]
        tokens = self.encoder.tokenizer(
            texts, padding=True, truncation=True, max_length=32, return_tensors="pt"
        )
        return super().encode(self.encoder(dict(tokens.to(x.device)))["sentence_embedding"])


def fine_tune(
    network: td.Network, column: str, name: str = ENCODER, epochs: int = 2
) -> tuple[SentenceTransformer, list[float]]:
    """Train θ and the encoder together. Returns the encoder, and the mean loss of a dyad in each epoch.

    A batch is all dyads among the ends of some ties, so each text that is encoded serves in many.
    Ties are more common there than in the network, which makes θ of no use afterwards.
    """
    torch.manual_seed(0)
    similarity = Tuned(name, list(network.nodes[column]))
    numbered = replace(network, nodes=network.nodes.assign(text_number=range(network.n_nodes)))
    terms, numbered = td.terms.build_terms(
        numbered,
        homophily={"text_number": similarity},
        sender=[],
        receiver=[],
        activity=[],
        reciprocity=False,
    )
    model = td.model.DyadModel(terms).float()
    model.theta.data[:] = torch.tensor([-6.0, 8.0])
    groups = [{"params": [model.theta], "lr": 0.05}, {"params": terms.parameters(), "lr": 5e-5}]
    optimizer = td.optim.ProximalAdam(groups, lam=0)
    ties = torch.from_numpy(numbered.ties)
    losses = []
    for _ in range(epochs):
        batches = ties[torch.randperm(len(ties))].split(TIES_A_BATCH)
        losses.append(0.0)
        for batch in batches:
            optimizer.zero_grad()
            loss = -model.log_prob(numbered, positions=torch.combinations(batch.unique())).mean()
            loss.backward()
            optimizer.step()
            losses[-1] += loss.item() / len(batches)
    return terms.parts[0].encoder, losses


if __name__ == "__main__":
    edges, nodes, text_column, folder = sys.argv[1:]
    tuned, _ = fine_tune(td.read_network(edges, nodes), text_column)
    tuned.save(folder)
