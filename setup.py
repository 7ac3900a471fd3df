"""Builds the two native libraries. Either may fail: the package then runs on plain PyTorch.

They are libraries of operators on LibTorch's stable ABI, not Python modules, so one wheel serves
every Python and every torch from 2.10 on. `TORCH_MGDA_CUDA=0` skips the CUDA library, and
`TORCH_CUDA_ARCH_LIST` picks its architectures.
"""

import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

import torch
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, CompileError, ExecError, PlatformError

SOURCES = Path("torch_mgda/csrc")
TORCH = Path(torch.__file__).parent
FLAGS = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-Wall", "-ffp-contract=fast"]
INSTRUCTION_SETS = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mfma", "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"],
}
DEFAULT_ARCHITECTURES = "7.5 8.0 9.0+PTX"


def library(name: str, sources: list[str], libraries: list[str], *folders: Path) -> Extension:
    return Extension(
        f"torch_mgda.kernels.{name}",
        sources=[str(SOURCES / source) for source in sources],
        depends=sorted(str(path) for path in SOURCES.rglob("*.*h")),
        include_dirs=[str(TORCH / "include")],
        library_dirs=[str(folder) for folder in (TORCH / "lib", *folders)],
        libraries=libraries,
        define_macros=[("TORCH_TARGET_VERSION", "0x020a000000000000")],
        language="c++",
        py_limited_api=True,
        optional=True,
    )


def cpu_library() -> Extension:
    sources = ["schemas.cpp", "cpu/operators.cpp", "cpu/baseline.cpp"]
    if platform.machine().lower() in ("x86_64", "amd64"):
        sources += [f"cpu/{name}.cpp" for name in INSTRUCTION_SETS]
    return library("_cpu", sources, ["torch_cpu"])


def find_nvcc() -> str | None:
    home = os.environ.get("CUDA_HOME")
    return (home and shutil.which("nvcc", path=f"{home}/bin")) or shutil.which("nvcc")


def cuda_libraries() -> list[Extension]:
    """The CUDA library, if there is an nvcc of the same major version as torch's CUDA."""
    nvcc = find_nvcc()
    if not nvcc or not torch.version.cuda or os.environ.get("TORCH_MGDA_CUDA") == "0":
        return []
    # nvcc may be a wrapper script, far from the toolkit. A dry run names the real one.
    command = [nvcc, "--dryrun", "-c", str(SOURCES / "cuda/launch.cu")]
    plan = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    if f"__CUDACC_VER_MAJOR__={torch.version.cuda.split('.')[0]} " not in plan:
        return []
    # Debian's and Ubuntu's nvcc names no toolkit: its libraries are in the system's own folders.
    homes = re.findall(r"^#\$ TOP=(.+)$", plan, re.MULTILINE)[:1]
    extension = library(
        "_cuda",
        ["cuda/operators.cpp", "cuda/launch.cu"],
        ["torch_cpu", "torch_cuda", "cudart_static", "dl", "rt", "pthread"],
        *(Path(home, folder) for home in homes for folder in ("lib64", "lib")),
    )
    extension.define_macros.append(("USE_CUDA", None))
    return [extension]


def architecture_flags() -> list[str]:
    wanted = os.environ.get("TORCH_CUDA_ARCH_LIST") or DEFAULT_ARCHITECTURES
    flags = []
    for major, minor, ptx in re.findall(r"(\d+)\.(\d[a-z]?)(\+PTX)?", wanted):
        for code in ("sm", "compute") if ptx else ("sm",):
            flags.append(f"-gencode=arch=compute_{major}{minor},code={code}_{major}{minor}")
    return flags


class BuildLibraries(build_ext):
    """Compiles each source with its own flags, which setuptools cannot do by itself."""

    def build_extension(self, ext: Extension) -> None:
        target = Path(self.get_ext_fullpath(ext.name))
        target.unlink(missing_ok=True)  # a failed build must not ship an older library
        try:
            self.compiler.link_shared_object(
                [self.compile(Path(source), ext) for source in ext.sources],
                str(target),
                libraries=ext.libraries,
                library_dirs=ext.library_dirs,
                target_lang="c++",
            )
        except (CCompilerError, ExecError, PlatformError, OSError) as error:
            self.warn(f"{ext.name} was not built; plain PyTorch will stand in: {error}")

    def compile(self, source: Path, ext: Extension) -> str:
        if source.suffix != ".cu":
            return self.compiler.compile(
                [str(source)],
                output_dir=self.build_temp,
                macros=ext.define_macros,
                include_dirs=ext.include_dirs,
                extra_postargs=FLAGS + INSTRUCTION_SETS.get(source.stem, []),
            )[0]
        output = str(Path(self.build_temp, source).with_suffix(".o"))
        flags = ["-std=c++17", "-O3", "-Xcompiler=-fPIC,-fvisibility=hidden", *architecture_flags()]
        command = [str(find_nvcc()), *flags, "-c", str(source), "-o", output]
        if subprocess.run(command, check=False).returncode:
            raise CompileError(f"nvcc failed on {source}")
        return output


setup(
    ext_modules=[cpu_library(), *cuda_libraries()],
    cmdclass={"build_ext": BuildLibraries},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
