"""Generates `varcast._v1` from the protocol's definition whenever the package is built.

protoc's own Python output refuses to load in a protobuf older than the compiler, which would tie users to
whichever release was newest at build time. So only its descriptors and type stubs are kept, and the
classes are made through protobuf's public interface, which every declared version has.
"""

import shutil
import tempfile
from importlib.resources import files
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from grpc_tools import protoc
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

MODULE = """\
# Generated from {name}. Do not edit.
from google.protobuf import descriptor_pool, message_factory
{imports}

DESCRIPTOR = descriptor_pool.Default().AddSerializedFile({descriptor!r})
for _name, _message in DESCRIPTOR.message_types_by_name.items():
    globals()[_name] = message_factory.GetMessageClass(_message)
"""


def module(file: FileDescriptorProto) -> str:
    imports = "\n".join(
        f"import {name.removesuffix('.proto').replace('/', '.')}_pb2" for name in file.dependency
    )
    return MODULE.format(name=file.name, imports=imports, descriptor=file.SerializeToString())


def generate(proto: Path, package: Path) -> None:
    sources = [str(proto / "varcast" / "v1" / f"{name}.proto") for name in ("assimilation", "model")]
    with tempfile.TemporaryDirectory() as scratch:
        descriptors = Path(scratch, "descriptors")
        includes = [f"-I{proto}", f"-I{files('grpc_tools') / '_proto'}"]
        outputs = [f"--descriptor_set_out={descriptors}", f"--pyi_out={scratch}"]
        if protoc.main(["protoc", *includes, *outputs, *sources]) != 0:
            raise RuntimeError(f"protoc could not compile {proto}; build from a whole checkout of varcast")
        shutil.rmtree(package, ignore_errors=True)
        package.mkdir()
        (package / "__init__.py").touch()
        for file in FileDescriptorSet.FromString(descriptors.read_bytes()).file:
            name = f"{Path(file.name).stem}_pb2"
            stub = Path(scratch, "varcast", "v1", f"{name}.pyi").read_text()
            (package / f"{name}.pyi").write_text(f"# mypy: ignore-errors\n{stub}")
            (package / f"{name}.py").write_text(module(file))


class Hook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        # A source distribution carries its own copy.
        proto = root / "proto" if (root / "proto").is_dir() else root.parent / "proto"
        if self.target_name == "sdist":
            build_data["force_include"][str(proto)] = "proto"
        else:
            generate(proto, root / "src" / "varcast" / "_v1")
