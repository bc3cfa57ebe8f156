"""Adds the C++ kernels to the build that pyproject.toml describes."""

import runpy
import subprocess
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("ldpc", "runtime", "kernels")


class BuildKernels(build_ext):
    """Compiles the kernels if it can. Without them the package runs on JAX alone."""

    def run(self) -> None:
        destination = KERNELS if self.inplace or self.editable_mode else self.build_lib / KERNELS
        try:
            runpy.run_path(str(KERNELS / "build.py"))["build"](destination, Path(self.build_temp))
        except (OSError, subprocess.CalledProcessError) as error:
            for stale in destination.glob("libkernels_*.so"):
                stale.unlink()
            self.warn(f"installing without the C++ kernels, so CPU runs will be slower: {error}")


class PlatformDistribution(Distribution):
    """Marks wheels as specific to a platform."""

    def has_ext_modules(self) -> bool:
        return True


setup(cmdclass={"build_ext": BuildKernels}, distclass=PlatformDistribution)
