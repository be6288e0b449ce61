"""Putting measured tables into the manual."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def publish(page, name, header, rows, write):
    """Print a table, and with `write` put it between the page's marks for `name`."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    if write:
        path, marks = DOCS / page, f"(<!-- {name} -->).*?(<!-- end -->)"
        text, found = re.subn(
            marks, lambda m: f"{m[1]}\n\n{table}\n\n{m[2]}", path.read_text(), count=1, flags=re.S
        )
        if not found:
            raise SystemExit(f"{page} has no marks for {name}.")
        path.write_text(text)
