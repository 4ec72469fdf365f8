"""MkDocs hooks. The README is the home page, and each linked source file has a page."""

import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
OUTSIDE = re.compile(
    r"\]\((?:\.\./)?((?:examples|benchmarks|conf|torchcfr)/[\w/+]+\.(?:py|yaml)|LICENSE|CHANGELOG\.md)\)"
)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    pages = [page.content_string for page in files.documentation_pages()]
    for name in sorted({name for text in pages for name in OUTSIDE.findall(text)}):
        language = Path(name).suffix[1:] or "text"
        page = f"# {name}\n\n````{language}\n{(ROOT / name).read_text('utf-8')}````\n"
        unlisted = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, f"{name}.md", content=page, inclusion=unlisted))
    return files


def on_page_markdown(markdown, **_):
    return OUTSIDE.sub(r"](\1.md)", markdown)
