"""Which tokens carry a phrase further, however it is tokenized.

The states are those of Aho and Corasick's automaton on UTF-8 bytes: the longest end of the text
with which some phrase begins.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

EMPTY, FOUND, START = 0, 1, 2
"""No phrase is under way; one is complete; and no text yet, where a decoder may drop a space."""

MOST_BYTES = 4000  # Of all phrases. The table takes two bytes for each of them and each token.


def transitions(tokenizer: Any, size: int, phrases: Sequence[str]) -> Tensor:
    """The ``(states, size)`` table of the state after each token."""
    by_byte = _byte_transitions([phrase.encode() for phrase in phrases])
    first, later = _spellings(tokenizer, size)
    table = _after(by_byte, np.arange(len(by_byte), dtype=np.int16), later)
    table[START] = _after(by_byte, np.array([START], dtype=np.int16), first)[0]
    table[START, [token for token in range(size) if not later[token]]] = START
    table[START, [token for token in range(size) if later[token] and not first[token]]] = EMPTY
    return torch.from_numpy(table)


def _byte_transitions(phrases: list[bytes]) -> np.ndarray:
    beginnings = {phrase[:end] for phrase in phrases for end in range(1, len(phrase))}
    states = {text: 3 + i for i, text in enumerate(sorted(beginnings, key=lambda b: (len(b), b)))}
    table = np.zeros((3 + len(states), 256), dtype=np.int16)
    table[FOUND] = FOUND
    following: dict[bytes, dict[int, int]] = {}
    for text, state in [*states.items(), *((phrase, FOUND) for phrase in phrases)]:
        following.setdefault(text[:-1], {})[text[-1]] = state
    for text, state in [(b"", EMPTY), *states.items()]:
        # Where no phrase goes on, the longest proper end of the text takes over.
        shorter = next((states[text[i:]] for i in range(1, len(text)) if text[i:] in states), EMPTY)
        table[state] = table[shorter]
        for byte, target in following.get(text, {}).items():
            if table[state, byte] != FOUND:
                table[state, byte] = target
    table[START] = table[EMPTY]
    return table


def _after(by_byte: np.ndarray, states: np.ndarray, spellings: list[bytes]) -> np.ndarray:
    table = np.repeat(states[:, None], len(spellings), 1)
    lengths = np.array([len(spelling) for spelling in spellings])
    letters, starts = np.frombuffer(b"".join(spellings), np.uint8), lengths.cumsum() - lengths
    for place in range(lengths.max()):
        tokens = np.flatnonzero(lengths > place)
        table[:, tokens] = by_byte[table[:, tokens], letters[starts[tokens] + place]]
    return table


def _spellings(tokenizer: Any, size: int) -> tuple[list[bytes], list[bytes]]:
    """The bytes that each token adds at the start of a completion, and after another token."""
    known = range(min(size, len(tokenizer)))
    anchor = tokenizer.encode("a", add_special_tokens=False)[-1:]
    names = tokenizer.convert_ids_to_tokens(list(known))
    found = []
    for before in (anchor[:0], anchor):
        skipped = len(tokenizer.decode(before))
        texts = tokenizer.batch_decode([[*before, t] for t in known], skip_special_tokens=True)
        spelt = [
            _part_of_character(name) if "\ufffd" in text else text[skipped:].encode()
            for name, text in zip(names, texts, strict=True)
        ]
        found.append(spelt + [b""] * (size - len(known)))
    return found[0], found[1]


def _part_of_character(name: str) -> bytes:
    """The bytes of a token that is no valid UTF-8, from its name in the vocabulary."""
    from transformers.convert_slow_tokenizer import bytes_to_unicode

    if re.fullmatch("<0x[0-9A-F]{2}>", name):
        return bytes.fromhex(name[3:5])
    byte_of = {letter: byte for byte, letter in bytes_to_unicode().items()}
    return bytes(map(byte_of.__getitem__, name)) if set(name) <= byte_of.keys() else name.encode()
