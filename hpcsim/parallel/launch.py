"""Joining the ranks that a launcher started, and noticing a launcher from another MPI."""

import os
import sys
from types import ModuleType
from typing import TYPE_CHECKING

from hpcsim.errors import InputError
from hpcsim.parallel.group import Group

if TYPE_CHECKING:
    from mpi4py import MPI

# The innermost launcher comes first. SLURM_NTASKS is no sign: batch scripts set it too.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "PMI_SIZE": "MPICH's mpiexec, or srun --mpi=pmi2",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's launcher",
    "SLURM_STEP_NUM_TASKS": "srun",
}
_LAUNCHERS_WITHOUT_SIZE = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID", "ALPS_APP_PE")

_SET_BY_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")
_NO_LIBRARY = (
    "no MPI library can be loaded. On a cluster, load its MPI module; elsewhere, install hpcsim "
    "with its mpich extra. A single process needs no MPI."
)


def launched() -> tuple[str, int] | None:
    """Return the variable by which a launcher announces its ranks, and their number."""
    for name in [] if _typed_at_sruns_shell() else _LAUNCHERS:
        if os.environ.get(name, "").isdigit():
            return name, int(os.environ[name])
    return None


def _typed_at_sruns_shell() -> bool:
    """Say whether the command was typed at a shell that srun started.

    `srun -n 4 --pty bash` announces four ranks, but what is typed there runs only once.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    if any(name in os.environ for name in _SET_BY_MPIEXEC):
        return False
    try:  # a further srun from that shell inherits its variables, but has no terminal
        return os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    except OSError:
        return os.environ.get("SLURM_PROCID", "0") == "0"


def load_mpi() -> ModuleType:
    """Import mpi4py's MPI module, without initialising MPI."""
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"{_NO_LIBRARY} ({str(error).splitlines()[0]})") from None
    return MPI


def library_name(mpi: ModuleType) -> str:
    """Return the name and the version of the MPI library."""
    name, version = mpi.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def join_world(comm: "MPI.Intracomm | None" = None, need_mpi: bool = False) -> Group:
    """Return all the ranks of this run. MPI is loaded only if a launcher or the caller uses it."""
    if comm is not None:
        return Group(comm.Dup())
    if _typed_at_sruns_shell():  # or MPI would wait for the shell's three siblings
        for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_"))]:
            del os.environ[name]
        if need_mpi:  # Open MPI takes this for a sign that srun has started it
            os.environ.pop("SLURM_STEP_ID", None)
    variable, ranks = launched() or (None, 1)
    unsized = variable is None and any(name in os.environ for name in _LAUNCHERS_WITHOUT_SIZE)
    in_use = "mpi4py.MPI" in sys.modules and sys.modules["mpi4py.MPI"].Is_initialized()
    if not (ranks > 1 or unsized or in_use or need_mpi):
        return Group()
    mpi = load_mpi()
    if not mpi.Is_initialized():
        # The wrong library may crash in its start-up rather than start alone.
        if variable == "OMPI_COMM_WORLD_SIZE" and "Open MPI" not in library_name(mpi):
            raise _mismatch(variable, ranks, mpi)
        mpi.Init_thread(mpi.THREAD_FUNNELED)
    if variable and mpi.COMM_WORLD.Get_size() == 1 < ranks:
        raise _mismatch(variable, ranks, mpi)
    return Group(mpi.COMM_WORLD.Dup())


def _mismatch(variable: str, ranks: int, mpi: ModuleType) -> InputError:
    return InputError(
        f"the launcher ({_LAUNCHERS[variable]}; {variable}={ranks}) belongs to another MPI than "
        f"the library in use, {library_name(mpi)}, so each process would run alone. Use that "
        "library's own mpiexec; with srun, use --mpi=pmi2 for MPICH and --mpi=pmix for "
        "Open MPI. See `hpcsim doctor`."
    )
