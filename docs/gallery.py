"""A MkDocs hook that gives each script in `examples/` a page. markdown-exec runs them as the site is built."""

import ast
import os
import shutil
import sys
import tempfile
from pathlib import Path

from mkdocs.structure.files import File

EXAMPLES = Path(__file__).parents[1] / "examples"
PAGE = """{text}

```python exec="on" session="{name}"
import sys, warnings, matplotlib, torch_admm
matplotlib.use("Agg")
warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
warnings.simplefilter("error", torch_admm.ConvergenceWarning)
sys.argv = {arguments!r}
```

<img src="../{name}.png" alt="{title}">

`python examples/{name}.py` runs this script, and prints what stands below it.

```python exec="on" session="{name}" source="above" result="text"
{code}
```

```python exec="on" session="{name}"
plt.savefig({picture!r}, dpi=110)
plt.close()
```
"""
CARD = '<div><a href="{name}/"><img src="{name}.png" alt=""><b>{title}</b></a><br>{question}</div>'
pictures = tempfile.TemporaryDirectory()


def read(name):
    """A script's title, question, whole docstring and code."""
    source = (EXAMPLES / f"{name}.py").read_text("utf-8")
    tree = ast.parse(source)
    text = ast.get_docstring(tree)
    title, question, *_ = text.split("\n\n")
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    return {"name": name, "title": title, "question": " ".join(question.split()), "text": f"# {text}", "code": code}


def on_files(files, config):
    _, *groups = next(section["Gallery"] for section in config.nav if "Gallery" in section)
    index, listed = (
        ["# Gallery\n\nEach script asks one question, runs in under a minute, and downloads nothing."],
        set(),
    )
    for heading, pages in (item for group in groups for item in group.items()):
        examples = [read(Path(page).stem) for page in pages]
        cards = "\n".join(CARD.format(**example) for example in examples)
        index.append(f'## {heading}\n\n<div class="cards">\n{cards}\n</div>')
        for page, example in zip(pages, examples, strict=True):
            arguments = [sys.argv[0], *(["--short"] if os.environ.get("SHORT") else [])]
            picture = str(Path(pictures.name, example["name"] + ".png"))
            content = PAGE.format(**example, arguments=arguments, picture=picture)
            files.append(File.generated(config, page, content=content))
            listed.add(example["name"])
    if missing := {path.stem for path in EXAMPLES.glob("*.py")} - listed:
        raise ValueError(f"mkdocs.yml's gallery lacks {sorted(missing)}.")
    files.append(File.generated(config, "gallery/index.md", content="\n\n".join(index)))
    return files


def on_post_build(config):
    shutil.copytree(pictures.name, Path(config.site_dir, "gallery"), dirs_exist_ok=True)
