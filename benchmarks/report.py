"""Figures as Markdown, which all.py puts on the page."""

import textwrap


def say(*sentences):
    print(textwrap.fill(" ".join(sentences), 120, break_on_hyphens=False), end="\n\n", flush=True)


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def each(form, values):
    return " / ".join(format(value, form) for value in values)
