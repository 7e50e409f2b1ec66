"""Tiny networks in folders named as the manual's models are, so that its code needs no download.

``from_pretrained`` takes a folder of that name before it asks the hub.
"""

import re
from pathlib import Path

import torch
import transformers
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers

from tests.text import tiny

WORDS = [tiny.END, " it", " a", " the", " dragon", " wizard", " extraordinarily", "."]
NAMES = re.compile(r'"((?:distilbert|HuggingFaceTB)/[\w.-]+)"')


def write_for(code, folder):
    for name in set(NAMES.findall(code)):
        core = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}, " it"))
        core.pre_tokenizer = pre_tokenizers.Split(Regex(r" ?\w+"), "isolated")
        core.decoder = decoders.Fuse()
        transformers.PreTrainedTokenizerFast(
            tokenizer_object=core, pad_token=tiny.END, chat_template=tiny.TEMPLATE
        ).save_pretrained(Path(folder, name))
        network = tiny.network(vocab_size=len(WORDS), initializer_range=0.2)
        if "sst-2" in name:
            network.config.pad_token_id = 0
            with torch.random.fork_rng(devices=[]):
                network = transformers.AutoModelForSequenceClassification.from_config(
                    network.config
                )
        network.save_pretrained(Path(folder, name))
