"""The `{playground}` directive. Its optional argument is the task that it opens with."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective


class Playground(SphinxDirective):
    optional_arguments = 1

    def run(self) -> list[nodes.Node]:
        return [nodes.raw("", '<div class="d2c-playground"></div>', format="html")]


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("playground", Playground)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
