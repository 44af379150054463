"""Build the kernel into each wheel, and beside the source for an editable install."""

import sys
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

sys.path.insert(0, str(Path(__file__).parent))
import build_kernel  # noqa: E402


class KernelHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        """Zig's package brings a compiler to a machine that has none."""
        return [] if build_kernel.system_compiler() or sys.platform == "win32" else ["ziglang"]

    def initialize(self, version: str, build_data: dict) -> None:
        try:
            if sys.platform == "win32":
                raise OSError("the kernel is not written for Windows")
            build_kernel.build()
        except OSError as error:
            self.app.display_warning(f"jaxfuse will run on its scan engine, since {error}")
            return
        # The library uses nothing of Python, so one wheel serves every version of that.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["artifacts"].append(build_kernel.LIBRARY.relative_to(self.root).as_posix())
