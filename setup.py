"""The build steps that setup.cfg cannot express."""

from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_py import build_py


class BuildWithRyuRepair(build_py):
    """Installs the .pth file that lets the stock ryu-manager start (see ryu_repair.py)."""

    def run(self) -> None:
        super().run()
        # An editable wheel ships nothing from build_lib.
        editable = self.editable_mode
        folder = Path(self.get_finalized_command("install").install_lib if editable else self.build_lib)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "quickcast-ryu-repair.pth").write_text(
            "import quickcast_app.ryu_repair; quickcast_app.ryu_repair.install()\n"
        )


setup(
    packages=[
        *find_packages(include=["quickcast_app*"]),
        "quickcast_app.mininet_scripts",
        "quickcast_app.topologies",
    ],
    ext_modules=[
        # Optional: with no compiler, or without OpenSSL's headers, agents use packets/portable.py.
        Extension(
            "quickcast_app.packets.native",
            ["quickcast_app/packets/native.c"],
            libraries=["crypto"],
            extra_compile_args=["-std=gnu11", "-O2", "-Wall", "-Wextra"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
    cmdclass={"build_py": BuildWithRyuRepair},
)
