"""The text of the gallery, which follows from the catalogue."""

import rdsim
from rdsim._problem import catalogue

_INTRODUCTION = """# Gallery

Every model of the [catalogue](catalogue.md), as its ready-made case runs. Each command draws the picture above it.
`rdsim explore NAME` runs the model [live](explorer.md), and `rdsim models NAME --toml` prints its case file, with the
values of its parameters.
"""
_LEFT_SIDES = {"equations": "∂{}/∂t", "constraints": "0", "definitions": "{}"}


def gallery_page() -> str:
    sections = [_INTRODUCTION]
    for name, description in rdsim.models().items():
        entry = catalogue.entry(name)
        equations = "".join(
            f"{left.format(key)} = {' '.join(str(text).split())}\n"
            for table, left in _LEFT_SIDES.items()
            for key, text in entry.get(table, {}).items()
        )
        sections.append(
            f"## {name}\n\n{description}.\n\n```equations\n{equations}```\n\n"
            f"![The last frame of {name}](images/gallery/{name}.webp)\n\n    rdsim run {name} --plot {name}.png\n"
        )
    return "\n".join(sections)
