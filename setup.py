"""The parts of the build that pyproject.toml cannot state: three source roots and the C library."""

import os
import sys
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

CPU = Path("runtime/shamanq_runtime/kernels/cpu")
# A target as zig names it. Windows always takes zig, since MSVC lacks GNU C's vectors.
TARGET = os.environ.get("SHAMANQ_TARGET", "x86_64-windows-gnu" if os.name == "nt" else "")


class BuildWithZig(build_ext):
    def get_ext_filename(self, name):
        return str(Path(*name.split("."))) + (".pyd" if "windows" in TARGET else ".abi3.so")

    def build_extension(self, library):
        path = Path(self.get_ext_fullpath(library.name))
        built = Path(self.build_temp, "library")  # zig leaves import libraries beside it
        for folder in (path.parent, built.parent):
            folder.mkdir(parents=True, exist_ok=True)
        compiler = [sys.executable, "-m", "ziglang", "cc", "-target", TARGET, "-shared", "-s"]
        self.spawn([*compiler, *library.extra_compile_args, *library.sources, "-o", str(built)])
        built.replace(path)


setup(
    cmdclass={"build_ext": BuildWithZig} if TARGET else {},
    packages=[
        *find_packages(include=["shamanq_export*"]),
        *find_packages("formats"),
        *find_packages("runtime"),
    ],
    package_dir={
        "shamanq_export": "shamanq_export",
        "shamanq_formats": "formats/shamanq_formats",
        "shamanq_runtime": "runtime/shamanq_runtime",
    },
    package_data={"": ["py.typed", "*.jinja", "*.html", "*.css", "*.js", "*.json"]},
    include_package_data=False,
    # A plain shared library for ctypes. It uses no Python API, so one wheel serves every version.
    ext_modules=[
        Extension(
            "shamanq_runtime.kernels.cpu._library",
            sources=sorted(map(str, CPU.glob("*.c"))),
            depends=sorted(map(str, CPU.glob("*.h"))),
            extra_compile_args=[
                "-std=gnu11",
                "-O3",
                "-g0",
                "-ffp-contract=fast",
                "-fno-wrapv",  # Python's -fwrapv keeps loops from being vectorized
                "-fvisibility=hidden",
                "-pthread",
            ],
            extra_link_args=["-pthread"],
            libraries=["m"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
