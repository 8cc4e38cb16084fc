"""The step of `pip install` that compiles the CPU engine. Without a compiler, it is left out."""

import runpy
import shutil
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class EngineHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        engine = runpy.run_path(str(Path(self.root, "jaxjd", "_solvers", "cpu", "build.py")))
        self.scratch = tempfile.mkdtemp()
        editable = version == "editable"
        folder = Path(self.root, engine["LIBRARIES"]) if editable else Path(self.scratch)
        try:
            engine["build"](folder)
        except OSError as error:
            self.app.display_warning(f"jaxjd will run without its CPU engine: {error}")
            folder.mkdir(exist_ok=True)
            (folder / engine["FAILURE"]).write_text(str(error), encoding="utf-8")
        else:
            # The libraries do not link against Python, so one wheel serves all its versions.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        if not editable:
            build_data["force_include"][str(folder)] = engine["LIBRARIES"].as_posix()

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.scratch)
