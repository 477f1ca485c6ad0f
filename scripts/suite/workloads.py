"""The table of workloads. A change to a default is judged on all of them."""

from dataclasses import replace
from functools import partial

import torch

from problems import NMF, SENSING
from suite import architectures as others
from suite import (
    factorisations,
    fits,
    intersections,
    jobs,
    peers,
    poor_starts,
    recipes,
    solves,
    unmixing,
)
from suite import large_problems as large
from suite import small_networks as small
from suite import training_tasks as tasks
from suite import wide_pinns as wide
from suite.loops import PEERS, loop
from suite.peers import Peer
from suite.races import Budget, Chase, Race, Sprint
from suite.solves import Collection
from torch_lmmm import Orthogonal, SpectralBall

Workload = Race | Collection

PINN = Budget(full=30, quick=8, tuning=5)
PINN_ALONE = Budget(full=30, quick=8)
SHAPED = Budget(full=12, quick=3, tuning=2)
WIDE_SHAPED = Budget(full=15, quick=None)
AUTOENCODER = Budget(full=20, quick=4, tuning=3)
PENALISED = Budget(full=12, quick=None, tuning=3)
MINIBATCH = Budget(full=12, quick=5, tuning=3)
OTHER_NETWORK = Budget(full=8, quick=None, tuning=1.5)
MASKED_NMF = Budget(full=8, quick=8, peer_factor=1 / 2)

ON_IMAGES = peers.gradient_methods((100, 250), **peers.SOAP_ON_IMAGES)
ON_POINTS = peers.gradient_methods((200, 2000), **peers.SOAP_ON_SMALL_NETWORKS)
CLAMPED_ADAM = (peers.adam((2000, 500), first_rate=0.05),)
SWEEPS = [factorisations.sweeps_of_scikit_learn(count) for count in (60, 200)]


def _pinn(name: str, build, points: int, **details) -> Race:
    return Race(name, build, peers.pinn_methods(points), PINN, **details)


def _wide_pinn(name: str, build, points: int, seconds: float, quick: float | None = None) -> Race:
    """SSBroyden is left out, as it would update 60 million numbers or more in each iteration."""
    return Race(name, build, peers.pinn_methods(points)[:2], Budget(seconds, quick, tuning=15))


def _autoencoder(name: str, network: str, budget: Budget = AUTOENCODER) -> Race:
    return Race(name, partial(large.autoencoder, network), ON_IMAGES, budget)


def _minibatch(name: str, network: str) -> Race:
    return Race(name, partial(large.autoencoder, network, samples=4000), ON_IMAGES, MINIBATCH, 250)


def _classifier(name: str, build, batches: tuple[int, int], peer_factor: float) -> Chase:
    budget = Budget(full=12, quick=12, peer_factor=peer_factor)
    return Chase(name, build, peers.gradient_methods(batches), budget, goal=1.0)


def _penalised(name: str, network: str) -> Race:
    return Race(name, partial(large.penalised, network), ON_IMAGES[:1], PENALISED, stops_early=True)


def _language_model(name: str) -> Sprint:
    family, _, lora = name.partition("-")
    build = partial(others.language_model, family, lora=bool(lora))
    return Sprint(
        name,
        build,
        (),
        Budget(0, 0),
        rates=(0.002, 0.005, 0.01, 0.02),
        modules=("transformers", "peft"),
    )


def _non_negative(name: str, make, **details) -> Race:
    rivals = (*PEERS, peers.SOFTPLUS)
    return loop(f"{name}+nonneg", make, constraint=tasks.non_negative, peers=rivals, **details)


LOOPS = [
    loop("sigmoid", tasks.sigmoid),
    loop("relu", tasks.relu),
    loop("mlp", tasks.mlp, seconds=(8, 4)),
    loop("cnn", tasks.cnn),
    loop("gpt", tasks.gpt, 16, seconds=(8, 4), needs=None),
    loop("vae", tasks.vae),
    _non_negative("sigmoid", tasks.sigmoid),
    _non_negative("relu", tasks.relu, seconds=(8, 4)),
    _non_negative("mlp", tasks.mlp),
    loop("relu+maxnorm", tasks.relu, constraint=tasks.max_norm),
    loop("big-cnn", tasks.big_cnn, 64, seconds=(20, None), peers=PEERS[::2], measurements=3),
    # These check that gains carry over: never choose a default of LMMM by them.
    loop("lstm", tasks.lstm, 32, seconds=(6, None), needs=None),
    loop("tabular", tasks.tabular, 256, seconds=(4, None), needs=None),
    loop("resnet", tasks.resnet, 32, seconds=(6, None)),
    loop("tanh-16", tasks.tanh, 16, seconds=(4, None)),
    loop("tanh-1024", tasks.tanh, 1024, seconds=(4, None)),
    loop("tanh+box", tasks.tanh, 64, tasks.boxed, seconds=(4, None)),
    loop(
        "pretrained",
        tasks.pretrained,
        64,
        seconds=(25, None),
        peers=PEERS[:1],
        modules=("timm",),
        downloads=True,
        measurements=3,
    ),
]


def _job(name: str, make, batch: int, rates: tuple[float, float], *own: Peer, **details) -> Race:
    """The rates are where the tuning of Adam and of Muon begins."""
    general = (replace(peer, first_rate=r) for peer, r in zip(PEERS[::2], rates, strict=True))
    details = {"needs": None, "peers": (*general, *own), "is_scheduled": True} | details
    return loop(name, make, batch, seconds=(6, None), prefix="job", **details)


_WITH_GPT = {"modules": ("transformers",), "downloads": True}
JOBS = [
    _job("sae-relu", jobs.sae_with_l1, 256, (0.01, 0.01), recipes.TANGENT, **_WITH_GPT),
    _job("sae-topk", jobs.sae_with_top_k, 256, (0.01, 0.01), recipes.TANGENT, **_WITH_GPT),
    _job(
        "lipschitz-ball",
        partial(jobs.lipschitz, SpectralBall(1)),
        256,
        (0.002, 0.01),
        recipes.SPECTRAL_NORM,
        needs="fashion",
    ),
    _job(
        "lipschitz-orthogonal",
        partial(jobs.lipschitz, Orthogonal()),
        256,
        (0.01, 0.002),
        recipes.RIEMANNIAN,
        recipes.ORTHOGONAL,
        needs="fashion",
    ),
    _job("icnn", jobs.input_convex, 128, (0.1, 0.02), recipes.SOFTPLUS, recipes.EXPONENTIAL),
    _job("dale", jobs.dale, 64, (0.02, 0.01), recipes.ABSOLUTE, recipes.RECTIFIED),
    _job(
        "monotone", jobs.monotone, 32, (0.001, 0.002), replace(recipes.SOFTPLUS, first_rate=0.005)
    ),
    _job("analog", jobs.analog, 128, (0.01, 0.02), recipes.TANH, needs="fashion"),
    _job("pruned", jobs.pruned, 128, (0.01, 0.02), recipes.PRUNE, needs="fashion"),
]
# All get the same steps on these, which have too few data for more.
IN_STEPS = [
    _job(
        "fine-tune",
        jobs.fine_tune,
        4,
        (2e-4, 5e-4),
        steps=50,
        measurements=5,
        peers=(replace(PEERS[0], first_rate=2e-4),),
        **_WITH_GPT,
    ),
    _job(
        "adapters",
        jobs.adapters,
        4,
        (0.002, 0.002),
        steps=60,
        measurements=5,
        peers=(replace(PEERS[0], first_rate=0.002),),
        **_WITH_GPT,
    ),
    _job(
        "vocabulary",
        jobs.vocabulary,
        256,
        (0.02, 0.02),
        steps=400,
        peers=(replace(PEERS[0], first_rate=0.02),),
    ),
    _job("lora", jobs.lora, 16, (0.005, 0.005), steps=150),
    _job("unit-embeddings", jobs.unit_embeddings, 256, (0.05, 0.05), steps=250),
    _job("recommender", jobs.recommender, 256, (0.02, 0.02), steps=400),
]
_TABLE: list[Workload] = [
    _pinn("burgers", small.burgers, 3000, at_steps=150, times_gram=True),
    _pinn("helmholtz", small.helmholtz, 1500, at_steps=300),
    _pinn("poisson", small.poisson, 900, at_steps=100),
    # These two check that gains carry over: never choose a default of LMMM by them.
    _pinn("allen-cahn", small.allen_cahn, 3000),
    _pinn("inverse", small.inverse, 2000),
    Race(
        "burgers-float32", partial(small.burgers, dtype=torch.float32), (), PINN_ALONE, at_steps=150
    ),
    Race(
        "helmholtz-float32",
        partial(small.helmholtz, dtype=torch.float32),
        (),
        PINN_ALONE,
        at_steps=300,
    ),
    Race(
        "burgers-fine",
        partial(small.burgers, widths=[20] * 4, count=5000, fine=True),
        (),
        Budget(full=180, quick=None),
    ),
    _wide_pinn("kovasznay", wide.kovasznay, 2600, 60, quick=30),
    _wide_pinn("wide-burgers", wide.burgers, 6000, 150),
    _wide_pinn("wider-kovasznay", partial(wide.kovasznay, widths=wide.WIDER), 2600, 150),
    # Never choose a default of LMMM by these two either.
    _wide_pinn("solitons", wide.solitons, 4000, 60),
    _wide_pinn("cube", wide.reaction_in_a_cube, 5000, 60),
    Race("tiny", small.tiny, (peers.TORCH_LM,), Budget(full=4, quick=2, peer_factor=3, tuning=6)),
    Race("monotone", small.monotone, ON_POINTS, SHAPED),
    Race(
        "monotone-mpg",
        small.monotone_on_cars,
        peers.gradient_methods((32, 314), **peers.SOAP_ON_SMALL_NETWORKS),
        Budget(full=3, quick=None, tuning=1),
        stops_early=True,
    ),
    Race("convex", small.convex, ON_POINTS, SHAPED),
    Race("wide-regression", partial(small.tiny, dtype=torch.float64, width=80), (), WIDE_SHAPED),
    Race("wide-monotone", partial(small.monotone, width=80), (), WIDE_SHAPED),
    Race("wide-convex", partial(small.convex, width=80), (), WIDE_SHAPED),
    _autoencoder("autoencoder", "unconstrained"),
    _autoencoder("autoencoder-nonneg", "decoder weights ≥ 0"),
    _autoencoder("autoencoder-box", "weights in [−0.5, 0.5]"),
    _autoencoder("autoencoder-maxnorm", "rows of norm ≤ 2"),
    Race("autoencoder-gaps", large.with_gaps, (), OTHER_NETWORK),
    _penalised("penalised", "unconstrained"),
    _penalised("penalised-nonneg", "decoder weights ≥ 0"),
    _minibatch("minibatch", "unconstrained"),
    _minibatch("minibatch-nonneg", "decoder weights ≥ 0"),
    Race("fashion", large.fashion, ON_IMAGES, Budget(12, None, tuning=3), 250, needs="fashion"),
    *LOOPS,
    *JOBS,
    *IN_STEPS,
    _autoencoder("deep-tanh", "8 tanh layers", OTHER_NETWORK),
    _autoencoder("relu", "4 ReLU layers", OTHER_NETWORK),
    _autoencoder("convolutional", "convolutional", OTHER_NETWORK),
    _classifier("transformer", large.transformer, (16, 4), peer_factor=1 / 24),
    _classifier("resnet", large.resnet, (128, 32), peer_factor=1 / 6),
    *map(_language_model, ["gpt2", "gpt2-lora", "llama", "llama-lora"]),
    Sprint("resnet18", others.resnet18, (), Budget(0, None), rates=(0.001, 0.01), most_steps=15),
    Race("siren", others.siren, peers.gradient_methods((4096, 512)), Budget(10, 3, tuning=3)),
    Chase("nmf-complete", factorisations.nmf, (peers.COORDINATE_DESCENT,), Budget(15, 15, 1 / 50)),
    Chase("nmf-masked", partial(factorisations.nmf, missing=0.5), CLAMPED_ADAM, MASKED_NMF),
    Chase(
        "nmf-indexed",
        partial(factorisations.nmf, missing=0.5, indexed=True),
        CLAMPED_ADAM,
        Budget(full=8, quick=None, peer_factor=1 / 2),
        tuned_as="nmf-masked",
    ),
    Collection("nmf-sweeps", partial(factorisations.over_ranks, "scikit-learn's cd", SWEEPS, 0.0)),
    Collection(
        "nmf-gaps", partial(factorisations.over_ranks, "Adam", [factorisations.steps_of_adam], 0.5)
    ),
    Race(
        "ratings",
        factorisations.ratings,
        (factorisations.ADAM_ON_RATINGS,),
        Budget(20, None, tuning=10),
    ),
    Collection("nmf-small", partial(solves.to_tolerance, NMF, "L-BFGS-B", solves.LBFGSB)),
    Collection("sensing", partial(solves.to_tolerance, SENSING, "LMMM.paper", solves.AS_PUBLISHED)),
    Collection("nist", solves.certified_fits, is_seeded=False, needs="nist"),
    Collection("nist-batched", solves.certified_batches, is_seeded=False, needs="nist"),
    Collection("one-fit", fits.one_at_a_time),
    Collection("gaussians", partial(fits.in_one_batch, fits.GAUSSIAN)),
    Collection("exponentials", partial(fits.in_one_batch, fits.EXPONENTIALS)),
    Collection("peaks", partial(fits.in_one_batch, fits.PEAKS)),
    Collection("unmixing", partial(unmixing.each_pixel, 30, False)),
    Collection("unmixing-simplex", partial(unmixing.each_pixel, 10, True)),
    *(Collection(name, run) for name, run in intersections.PROBLEMS.items()),
    Collection("poor-starts", poor_starts.data_of_any_size),
    Collection("plateaus", poor_starts.on_plateaus, is_seeded=False),
    Collection("mgh", solves.mgh_problems, is_seeded=False),
]
WORKLOADS = {workload.name: workload for workload in _TABLE}
