"""The templates of the pages. Whatever they are given stays text."""

from importlib import resources

import jinja2


def template(name: str) -> jinja2.Template:
    folder = resources.files(__package__)
    loader = jinja2.FunctionLoader(lambda file: folder.joinpath(file).read_text("utf-8"))
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.get_template(name)
