"""Show a docstring's example as code, also where no "Examples:" line stands above it."""

import re
import textwrap

import griffe


class HeadExamples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring and (start := re.search(r"^>>> ", obj.docstring.value, re.MULTILINE)):
            text, place = obj.docstring.value, start.start()
            obj.docstring.value = (
                text[:place] + "Examples:\n" + textwrap.indent(text[place:], "    ")
            )
