"""Makes mkdocs show the whole docstring of each name in api.md, below its table."""

import re


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown

    def with_docstrings(table):
        names = re.findall(r"^\| `([\w.]+)` \|", table[0], re.MULTILINE)
        return table[0] + "".join(f"\n::: stc_hep.{name}\n" for name in names)

    return re.sub(r"(?:^\|.*\n)+", with_docstrings, markdown, flags=re.MULTILINE)
