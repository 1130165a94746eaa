#!/bin/bash
# One-node Slurm (Debian 12: apt-get install slurm-wlm munge), as root, no systemd, no cgroups.
# It runs in its own network namespace that has only loopback, because srun and
# the MPI launchers open listeners on every interface.
#   sandbox.sh up | sandbox.sh run CMD... (sbatch, srun, squeue...) | sandbox.sh down
set -eu
D=${SLURM_TEST_DIR:-${TMPDIR:-/tmp}/slurm-sandbox}
export SLURM_CONF=$D/slurm.conf
export OMPI_MCA_oob_tcp_if_include=lo   # Open MPI 4 mpirun finds no interface in the namespace without it
case ${1:-up} in
up) exec unshare -n "$0" _inside ;;
run) shift; exec nsenter -n -t "$(cat "$D/slurmctld.pid")" "$@" ;;
down)
  "$0" run scancel --user=root || true
  for _ in $(seq 30); do [ -z "$("$0" run squeue -h)" ] && break; sleep 1; done
  for p in slurmd slurmctld munged; do
    pid=$(cat "$D/$p.pid" 2>/dev/null) && kill "$pid" || continue
    timeout 10 tail --pid="$pid" -s 0.2 -f /dev/null || true   # they save their state first
  done ;;
_inside)
  ip link set lo up
  ip addr add 127.0.0.2/8 dev lo   # with 127.0.0.1 alone, getaddrinfo(AI_ADDRCONFIG) fails in Slurm
  H=$(hostname -s)
  mkdir -p "$D"/{state,spool}; chmod 755 "$D"
  [ -f "$D/munge.key" ] || mungekey -c -k "$D/munge.key"
  munged --key-file="$D/munge.key" --socket="$D/munge.sock" --pid-file="$D/munged.pid" \
         --log-file="$D/munged.log" --seed-file="$D/munged.seed"
  cat > "$SLURM_CONF" <<C
ClusterName=test
SlurmctldHost=$H(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$D/munge.sock
StateSaveLocation=$D/state
SlurmdSpoolDir=$D/spool
SlurmctldPidFile=$D/slurmctld.pid
SlurmdPidFile=$D/slurmd.pid
SlurmctldLogFile=$D/slurmctld.log
SlurmdLogFile=$D/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=2
MpiDefault=none
MailProg=/bin/true
ReturnToService=2
KillWait=${KILLWAIT:-10}
NodeName=$H NodeAddr=127.0.0.1 CPUs=${CPUS:-16} RealMemory=16000 State=UNKNOWN
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
C
  slurmctld -c; slurmd
  for _ in $(seq 60); do [ "$(sinfo -h -o %t 2>/dev/null)" = idle ] && exec sinfo; sleep .5; done
  echo "node did not come up: see $D/*.log" >&2; exit 1 ;;
esac
