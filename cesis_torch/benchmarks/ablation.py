"""What each part of the default method is worth: generated problems with and without it."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence

from cesis_torch.benchmarks import family_tables, generated
from cesis_torch.benchmarks.store import OWN_BUDGET, Cell, Job, Store
from cesis_torch.methods.parts import PARTS

NAME = "ablation"
PROBLEMS = 8

NOISY = ("noisy", "heavy", "jumps")
SMOOTH = ("beams", "paraboloids", "planes")
MANY_INPUTS = ("planes", "members", "claims")
MIXTURES = (*NOISY, "noisy_planes")
TREES = ("tree", "large_tree", "voting", "tree_or_vote")
TOKENS = ("scores", "phrases")
CHAINS = ("lake", "lane", "queues", "repair", "plant", "channel", "store")

FAMILIES_OF = {
    "active-learning": SMOOTH,
    "noisy-process": NOISY,
    "committor": CHAINS,
    "design-points": (*MANY_INPUTS, "regimes", "series"),
    "splitting": ("boxes", "noisy_planes"),
    "power-tail": ("heavy", "jumps"),
    "first-passage": ("sequence",),
    "sliding-filter": ("pendulum-50",),
    "reseeding": ("noisy_planes",),
    "saturation": ("digits-1e-6",),
    "planes": ("cut_sets",),
    "thinning": NOISY,
    "warm-start": MIXTURES,
    "mode-shifts": ("noisy_planes", "pendulum-100"),
    "elite-fits": ("boxes", "resonance"),
    "widened": MIXTURES,
    "failures": MIXTURES,
    "bridge": MIXTURES,
    "climb": MIXTURES,
    "markov-chains": (*SMOOTH, "members"),
    "additive-effects": (*TOKENS, *TREES),
    "table-mixture": (*TOKENS, *TREES),
    "network": ("walks",),
    "one-step-weights": ("walks",),
    "offsets": ("stages", "blind_lane"),
    "cut-sets": TREES,
    "phrase-rules": TOKENS,
    "max-affine": ("three-scores",),
    "mode-elites": ("drifts", "hidden"),
    "replays": ("blind_lane",),
    "uncovered": (*TREES, "drifts"),
    "local-search": ("next-without",),
}
"""The families on which each part can act. Where none shows its use, a named problem does."""


def _parser() -> argparse.ArgumentParser:
    parser = generated.common_parser(NAME, __doc__, f"parts: {', '.join(PARTS)}")
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS), metavar="NAME")
    add("--count", type=int, default=PROBLEMS, help=f"problems a family; default: {PROBLEMS}")
    return parser


def _pairs_of_jobs(part: str, seed: int) -> Iterator[tuple[Job, Job]]:
    for family in FAMILIES_OF[part]:
        whole, cut = (
            Cell(family, method, OWN_BUDGET) for method in ("adaptive", f"without:{part}")
        )
        yield Job(whole, seed), Job(cut, seed)


def _jobs(options: argparse.Namespace) -> list[Job]:
    each = (_pairs_of_jobs(part, s) for s in generated.seeds(options) for part in options.parts)
    return [job for pairs in each for pair in pairs for job in pair]


def _report(store: Store, options: argparse.Namespace) -> Iterator[str]:
    seeds, found = generated.seeds(options), store.outcomes
    yield f"Seeds {seeds[0]} to {seeds[-1]}. Counts read with the part → without it."
    yield family_tables.changes(
        {
            f"`{part}`": [
                (found[whole], found[cut])
                for seed in seeds
                for whole, cut in _pairs_of_jobs(part, seed)
                if whole in found and cut in found
            ]
            for part in options.parts
        }
    )


def main(argv: Sequence[str] | None = None) -> int:
    return generated.command(NAME, "Ablation", _parser(), argv, _jobs, _report)
