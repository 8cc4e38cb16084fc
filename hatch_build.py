"""The step of `pip install` that compiles the CPU engine. Without a compiler, it is left out.

`wheels/make.py` sets `JAXJD_TARGET`, such as `macos-aarch64`, and then a failure is an error.
"""

import os
import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class EngineHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        engine = runpy.run_path(str(Path(self.root, "jaxjd", "_native", "build.py")))
        self.scratch = tempfile.mkdtemp()
        editable, wanted = version == "editable", os.environ.get("JAXJD_TARGET")
        folder = Path(self.root, engine["LIBRARIES"]) if editable else Path(self.scratch)
        target = engine["Target"](*wanted.split("-"), True) if wanted else engine["Target"].here()
        try:
            engine["build"](folder, target)
        except OSError as error:
            if wanted:
                raise
            self.app.display_warning(f"jaxjd will run without its CPU engine: {error}")
            folder.mkdir(exist_ok=True)
            (folder / engine["FAILURE"]).write_text(str(error), encoding="utf-8")
        else:
            # The libraries do not link against Python, so one wheel serves all its versions.
            build_data.update(pure_python=False, tag=f"py3-none-{target.wheel_tag()}")
        if not editable:
            build_data["force_include"][str(folder)] = engine["LIBRARIES"].as_posix()

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.scratch)
