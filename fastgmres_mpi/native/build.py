"""The build step for the C library. Only setuptools loads this file."""

import shutil
from pathlib import Path

from setuptools import Extension
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, CompileError


class BuildKernels(build_ext):
    """pip shows a build's output only if it fails. So a compiler that fails must fail the build."""

    def build_extension(self, ext: Extension) -> None:
        compiler = self.compiler.compiler_so[0]
        if not shutil.which(compiler):
            self.warn(f"there is no {compiler}, so NumPy will stand in for the C kernels")
            ext.optional = True
            return
        ext.depends = sorted(map(str, Path(ext.sources[0]).parent.glob("*.h")))
        try:
            super().build_extension(ext)
        except CCompilerError as error:
            raise CompileError(
                f"{compiler} could not build the C kernels, as its messages above show. Name "
                "another in CC, or set CC=none to install without them, which is far slower"
            ) from error
