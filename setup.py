"""The parts of the build that pyproject.toml cannot state: three source roots and the C library."""

from pathlib import Path

from setuptools import Extension, find_packages, setup

CPU = Path("runtime/shamanq_runtime/kernels/cpu")

setup(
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
