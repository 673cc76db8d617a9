"""The site, which `make docs` builds. The pages are plain Markdown, so what only the site needs is added here."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import gpuargo

project = "gpuargo"
release = gpuargo.__version__
extensions = ["myst_parser", "sphinx_copybutton", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["sg_execution_times.rst", "gallery/sg_execution_times.rst"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

html_theme = "furo"
html_title = f"gpuargo {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}


def _with_contents(_app, name, source):
    """The home page's lists become the site's menu."""
    if name != "index":
        return
    menus = {"Gallery": ["gallery/index"]}
    for caption, items in re.findall(r"^## (.*)\n\n((?:- .*\n)+)", source[0], re.M):
        menus[caption] = re.findall(r"^- \[.*?\]\((.*?)\.md\)", items, re.M)
    source[0] = source[0].replace("(../examples)", "(gallery/index.rst)")
    for caption, pages in menus.items():
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```\n"])


def _inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block_math(writer, node):
    writer.body.append(f'<p style="overflow: auto hidden">{convert(node.astext(), display="block")}</p>')
    raise nodes.SkipNode


def setup(app):
    # Browsers typeset MathML themselves, so the site fetches no script.
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
    app.connect("source-read", _with_contents)
