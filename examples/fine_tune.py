"""Fine-tune a sentence encoder on the ties: ``python examples/fine_tune.py ties.csv people.csv bio``."""

import sys

import torch
from sentence_transformers import SentenceTransformer

import torchdyad as td


class Tuned(td.similarity.Cosine):
    """The cosine of two texts' embeddings. Its feature is the number of each node's text."""

    def __init__(self, name: str, texts: list[str]) -> None:
        super().__init__()
        self.encoder = SentenceTransformer(name, device="cpu")
        self.tokens = self.encoder.tokenizer(texts, padding=True, truncation=True, return_tensors="pt")

    def encode(self, x: torch.Tensor) -> torch.Tensor:
        tokens = {name: values.to(x.device)[x[:, 0].long()] for name, values in self.tokens.items()}
        return super().encode(self.encoder(tokens)["sentence_embedding"])


def fine_tune(network: td.Network, column: str, name: str, steps: int = 30) -> tuple[list[float], float]:
    """Train θ and the encoder together. Returns −L at each step, and how far the embeddings have moved."""
    similarity = Tuned(name, list(network.nodes[column]))
    network.nodes["text_number"] = range(network.n_nodes)
    terms, network = td.terms.build_terms(
        network, homophily={"text_number": similarity}, sender=[], receiver=[]
    )
    model, numbers = td.model.DyadModel(terms).float(), torch.arange(network.n_nodes)[:, None]
    model.theta.data[-2:] = torch.tensor([-3.0, 2.0])
    before = terms.parts[0].encode(numbers).detach()
    groups = [{"params": [model.theta], "lr": 0.05}, {"params": terms.parameters(), "lr": 2e-5}]
    optimizer, losses = td.optim.ProximalAdam(groups, lam=0), []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = -model.log_prob(network)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses, (terms.parts[0].encode(numbers) - before).norm(dim=1).mean().item()


if __name__ == "__main__":
    ties, people, text_column = sys.argv[1:]
    print(*fine_tune(td.read_network(ties, people), text_column, "sentence-transformers/all-MiniLM-L6-v2"))
