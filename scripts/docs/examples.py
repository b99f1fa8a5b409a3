"""Have the API pages show the `Example:` of each docstring as code. Griffe does so only under `Examples:`."""

import re

import griffe


class ExampleAsDoctest(griffe.Extension):
    """Renames that section as each docstring is read."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
