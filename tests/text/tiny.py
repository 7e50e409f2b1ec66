"""Tiny random language models, and the exact law of their texts by ``generate`` itself."""

import functools

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

END = "<end>"
# As a byte-level vocabulary spells them: Ġ is a space, and the last two are the bytes of é.
PIECES = [END, *"abcdefg", "Ġ", "Ġa", "Ġb", "Ġab", "ab", "bc", "abc", "cd", "cĠ", "eĠa", "Ã", "©"]
TEMPLATE = "{% for m in messages %}{{ m.content }}g{% endfor %}{{ ' a' if add_generation_prompt }}"


def tokenizer():
    core = Tokenizer(models.BPE({piece: i for i, piece in enumerate(PIECES)}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token=END, chat_template=TEMPLATE
    )


def network(seed=0, kind="gpt2", **settings):
    """Its weights are large, so that chances differ by orders of magnitude between prefixes."""
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.AutoConfig.for_model(
        kind,
        **{
            "vocab_size": len(PIECES),
            "bos_token_id": 0,
            "eos_token_id": 0,
            "initializer_range": 0.6,
        }
        | {"max_position_embeddings": 32, **sizes, **settings},
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return transformers.AutoModelForCausalLM.from_config(config).eval()


TOKENIZER, LM = tokenizer(), network()


@functools.cache
def every_text(lm, prompt, length, **sampling):
    """Each sequence of tokens with its chance. No cache and no padding is used."""
    opening = torch.tensor([TOKENIZER.encode(prompt)])
    texts, chances, law = opening, torch.ones(1, dtype=torch.float64), {}
    for t in range(length):
        with torch.random.fork_rng(devices=[]):
            (scores,) = lm.generate(
                texts,
                attention_mask=torch.ones_like(texts),
                max_new_tokens=1,
                do_sample=True,
                output_scores=True,
                return_dict_in_generate=True,
                pad_token_id=0,
                **sampling,
            ).scores
        joint = chances[:, None] * scores.double().softmax(1)
        rows, tokens = joint.nonzero().T
        texts, chances = torch.cat([texts[rows], tokens[:, None]], 1), joint[rows, tokens]
        ended = (tokens == 0) | (t == length - 1)
        keys = map(tuple, texts[ended, opening.shape[1] :].tolist())
        law.update(zip(keys, chances[ended].tolist(), strict=True))
        texts, chances = texts[~ended], chances[~ended]
    return law


@functools.cache
def law_of(lm, prompt, length, **sampling):
    """The decoded completions, and a tensor of their chances."""
    law = every_text(lm, prompt, length, **sampling)
    texts = TOKENIZER.backend_tokenizer.decode_batch([*map(list, law)], skip_special_tokens=True)
    return texts, torch.tensor([*law.values()], dtype=torch.float64)


def chance_of(fails, lm, prompt, length, **sampling):
    texts, chances = law_of(lm, prompt, length, **sampling)
    return float(chances[torch.tensor([bool(fails(text)) for text in texts])].sum())


def weight(text):
    """A score with few ties."""
    return sum({"a": 1.0, "c": 0.61, "d": 1.37, "f": -0.83, " ": 0.29}.get(x, 0.0) for x in text)


def judge(texts):
    return [weight(text) for text in texts]
