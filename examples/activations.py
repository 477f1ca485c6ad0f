"""A language model's activations on Python's manual, which every Python has."""

from pydoc_data.topics import topics

import torch
from torch import Tensor

DISTILGPT2 = "distilbert/distilgpt2"


def manual_tokens(model: str, length: int) -> Tensor:
    """Rows of so many tokens, in a fixed random order. No sentence occurs twice."""
    from transformers import AutoTokenizer

    sentences = dict.fromkeys(" ".join(" ".join(topics.values()).split()).split(". "))
    tokens = AutoTokenizer.from_pretrained(model)(". ".join(sentences), verbose=False).input_ids
    rows = torch.tensor(tokens).unfold(0, length, length)
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]


@torch.no_grad()
def residual_stream(model: str, tokens: Tensor, blocks: int, device: str = "cpu") -> Tensor:
    """What a model of GPT-2's family has after so many blocks: a vector for each token."""
    from transformers import GPT2Model

    with torch.random.fork_rng([]):
        network, parts = GPT2Model.from_pretrained(model).to(device), []
    if blocks > len(network.h):
        raise ValueError(f"it has {len(network.h)} blocks, not {blocks}. Ask for fewer.")
    network.h, network.ln_f = network.h[:blocks], torch.nn.Identity()
    for rows in tokens.split(20):
        parts.append(network(rows.to(device), use_cache=False).last_hidden_state)
    return torch.cat(parts)
