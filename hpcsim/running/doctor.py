"""`hpcsim doctor`: which MPI, launcher and writer are in use, and whether they work together."""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import h5py
import numba
import numpy as np

from hpcsim.errors import InputError, RunError
from hpcsim.kernels import cache
from hpcsim.kernels.cache import cache_root
from hpcsim.parallel.group import Group
from hpcsim.parallel.launch import join_world, launched, library_name, load_mpi
from hpcsim.running.self_check import check_run
from hpcsim.storage import reading
from hpcsim.storage.create import reserve
from hpcsim.storage.format import Dataset
from hpcsim.storage.sharing import check_locks
from hpcsim.storage.writers import agree_on_writer, choose_writer, explain_failure, open_writer
from hpcsim.version import __version__

_CHECK_SECONDS = 120
_CHECK = "from hpcsim.running.doctor import check_under_launcher as check; check()"


@dataclass(frozen=True)
class Diagnosis:
    """`problems` says what is wrong and how to fix it. It is empty if all is well."""

    findings: dict[str, str]
    problems: list[str]

    def __str__(self) -> str:
        lines = [f"{name + ':':16}{text}" for name, text in self.findings.items()]
        return "\n".join(lines + ([f"Problem: {p}" for p in self.problems] or ["All is well."]))


def doctor() -> Diagnosis:
    """Check this installation, with a parallel write and a small run in the current folder.

    Under a launcher it tests those ranks. Otherwise it starts two with the `mpiexec` on the path.
    """
    world = join_world()
    try:
        with world.failing_together():
            return diagnose(world)
    finally:
        world.free()


def diagnose(world: Group) -> Diagnosis:
    """Check the installation, and return what was found."""
    parallel = "with" if h5py.get_config().mpi else "without"
    report = Diagnosis(
        {
            "hpcsim": f"{__version__} on Python {sys.version.split()[0]}",
            "numba": numba.__version__,
            "Kernel cache": str(cache_root() or "none: every run compiles; set NUMBA_CACHE_DIR"),
            "h5py": f"{h5py.__version__}, HDF5 {h5py.version.hdf5_version}, {parallel} MPI",
            "Writer": f"h5py in one process, {choose_writer('auto', 2)} on several ranks",
        },
        [],
    )
    try:
        if world.size > 1:
            report.findings["MPI library"] = library_name(load_mpi())
            report.findings["Launcher"] = "{}={}".format(*launched() or ("ranks", world.size))
            report.findings["Parallel write"] = check_write(world)
            report.findings["Trial run"] = check_run(world)
        else:
            report.findings["Write"] = check_write(Group())
            report.findings["Trial run"] = check_run(Group())
            _try_launcher(report)
    except InputError as error:
        report.problems.append(str(error))
    except RunError as error:
        if world.size > 1:  # the others know nothing of it
            raise
        report.problems.append(str(error))
    lasting = [one for one in cache.troubles if "every run compiles" in one]
    if trouble := world.first(next(iter(lasting or cache.troubles), None)):
        report.findings["Kernel cache"] = trouble
    if trouble := world.first(next(iter(lasting), None)):
        report.problems.append(f"the kernel cache: {trouble}")
    return report


def _try_launcher(report: Diagnosis) -> None:
    try:
        library = report.findings["MPI library"] = library_name(load_mpi())
    except InputError as error:
        report.findings["MPI library"] = f"none, so runs are single processes: {error}"
        return
    own = shutil.which("mpiexec", path=Path(sys.executable).parent)
    launcher = shutil.which("mpiexec") or shutil.which("mpirun") or own
    report.findings["Launcher"] = launcher or "none found"
    if launcher is None:
        raise InputError(
            f"no mpiexec is on the path. Load the module of {library}, "
            "or run `srun -n 2 hpcsim doctor`."
        )
    fault = _launch_check(launcher)
    if fault and own and own != launcher and not _launch_check(own):
        raise InputError(
            f"{launcher} does not fit {library}. Use {own}, or activate that environment."
        )
    if fault:
        raise InputError(f"a trial on two ranks with {launcher} failed: {fault}")
    report.findings["Parallel write"] = "worked on 2 ranks"
    report.findings["Trial run"] = "2 ranks gave the data of one process"


def _launch_check(launcher: str) -> str | None:
    command = [launcher, "-n", "2", sys.executable, "-c", _CHECK]
    environment = {"OMPI_MCA_rmaps_base_oversubscribe": "1", **os.environ}
    with subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            output = process.communicate(timeout=_CHECK_SECONDS)[0]
        except subprocess.TimeoutExpired:
            process.terminate()
            return f"no answer in {_CHECK_SECONDS} s. Is this a login node? Try it inside a job."
    if process.returncode == 0:
        return None
    lines = dict.fromkeys(line.strip() for line in output.splitlines() if line.strip("-= "))
    return " ".join(lines)[:600]


def check_under_launcher() -> None:
    """Check writing and running, as one of the ranks that the doctor has launched."""
    try:
        world = join_world(need_mpi=True)
        if world.size == 1:
            raise InputError("each process ran alone, so the launcher belongs to another MPI")
        with world.failing_together():
            check_write(world)
            check_run(world)
    except InputError as error:
        sys.exit(str(error))


def check_write(world: Group) -> str:
    """Have every rank write a row of one file in the current folder, as a run would."""

    def create() -> Path:
        try:
            descriptor, name = tempfile.mkstemp(".h5", "hpcsim-doctor-", ".")
            os.close(descriptor)
            with h5py.File(name, "w", locking=False) as file:
                reserve(file, "counts", (world.size, 1000), "<i8")
        except OSError as error:
            raise InputError(
                f"{explain_failure(Path.cwd(), error)}. Run it in a writable folder."
            ) from None
        return Path(name).absolute()

    def find() -> dict[Dataset, reading.Extent]:
        if not path.exists():
            raise InputError(
                f"rank {world.rank} cannot see {path}. Run it on a shared file system."
            )
        with h5py.File(path, "r", locking=False) as file:
            return reading.extents(file, ["counts"])

    def check() -> None:
        with h5py.File(path, "r", locking=False) as file:
            if (np.arange(1, world.size + 1) != file["counts"][...].T).any():
                raise InputError(
                    "ranks overwrote each other's data. Run it on another file system."
                )

    name = agree_on_writer("auto", world)
    if name != "h5py":
        world.everywhere(lambda: check_locks(Path.cwd()))
    path = world.from_leader(create)
    try:
        writer = open_writer(name, path, world.everywhere(find), world)
        writer.write("counts", (world.rank, 0), np.full(1000, world.rank + 1))
        writer.sync()
        writer.close()
        world.barrier()
        world.from_leader(check)
    finally:
        if world.leads:
            path.unlink()
    return f"worked on {world.size} rank{'s' * (world.size > 1)} through {name}"
