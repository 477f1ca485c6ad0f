"""One of two ranks that train under DistributedDataParallel."""

import copy
import datetime
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.functional import mse_loss
from torch.nn.parallel import DistributedDataParallel

from support import batches, flat, regression
from torch_lmmm import LMMM, NonNegative, Simplex


def run(rank, is_restarted):
    """A rank of None trains alone. The restarted run also passes torch's usual closure."""
    torch.manual_seed(0)
    model, x, y = regression(3, 140, 8, 2, samples=320)
    model[2].weight.data.abs_()
    model[4].weight.data.fill_(1 / 8)
    if rank is not None:
        model = DistributedDataParallel(model, gradient_as_bucket_view=True)
    sets = {"2.weight": NonNegative(), "4.weight": Simplex(dim=1)}
    optimizer, data = LMMM(model.named_parameters(), projection=sets), batches(x, y, 32, 40)
    torch.manual_seed(rank or 0)
    for number, pair in enumerate(data):
        a, b = pair if rank is None else (part.chunk(2)[rank] for part in pair)
        if is_restarted and number == 20:
            saved = copy.deepcopy(optimizer.state_dict())
            optimizer = LMMM(model.named_parameters(), projection=sets)
            optimizer.load_state_dict(saved)

        def closure(a=a, b=b):
            model.zero_grad(set_to_none=False)
            mse_loss(model(a), b).backward()

        optimizer.step(closure if is_restarted else closure())
    return flat(model.parameters())


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=120), 2, rank
    )
    torch.save([run(rank, is_restarted) for is_restarted in (False, True)], folder / f"{rank}.pt")
    dist.destroy_process_group()
