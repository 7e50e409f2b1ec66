"""One HTML page that needs no other file, no network and no script."""

from __future__ import annotations

import base64
import html
import platform
from collections.abc import Iterable
from importlib import metadata

from cesis_torch.answers import display

PACKAGES = ("cesis_torch", "torch", "pyro-ppl", "numpy", "scipy")

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; margin: 0 0 1rem } h1.alarm { color: #b71c1c }
h2 { font-size: 1.15rem; margin: 2rem 0 .4rem; border-bottom: 1px solid #ccc }
section { overflow-x: auto } p { margin: .4rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0 }
thead:has(th) { border-bottom: 1px solid #ccc }
.warning, .note { padding: .5rem .8rem; border-left: 4px solid #999; background: #f4f4f4 }
.warning { border-color: #b71c1c; background: #fdeeee }
.figures { display: grid; gap: 1rem;
  grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid } img { width: 100% } figcaption { color: #555 }
"""


def page(headline: str, sections: Iterable[str], *, alarm: bool) -> str:
    """``sections`` are HTML, as the functions below give it. All that they take is text."""
    title = html.escape(headline)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{title}</title><style>{_STYLE}</style></head>\n"
        f'<body><h1 class="{"alarm" * alarm}">{title}</h1>\n'
        + "\n".join(sections)
        + "\n</body></html>\n"
    )


def section(title: str, *parts: str) -> str:
    return f"<section><h2>{html.escape(title)}</h2>{''.join(parts)}</section>"


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>'


def facts(rows: Iterable[tuple[str, object]]) -> str:
    return display.table((), [(name, str(value)) for name, value in rows])


def figures(pictures: Iterable[tuple[str, bytes]]) -> str:
    """PNG files, each with its caption."""
    shown = (
        f'<figure><img alt="{html.escape(caption)}" '
        f'src="data:image/png;base64,{base64.b64encode(picture).decode()}">'
        f"<figcaption>{html.escape(caption)}</figcaption></figure>"
        for caption, picture in pictures
    )
    return f'<div class="figures">{"".join(shown)}</div>'


def versions() -> list[tuple[str, str]]:
    found = [("Python", platform.python_version())]
    for name in PACKAGES:
        try:
            found.append((name, metadata.version(name)))
        except metadata.PackageNotFoundError:
            found.append((name, "not installed as a package"))
    return found
