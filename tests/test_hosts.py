"""Two hosts made of network namespaces, joined by one link and by nothing else, with MPI over TCP."""

import json
import os
import shutil
import signal
import subprocess
from contextlib import ExitStack, suppress

import numpy as np
import pytest
from spectra import laplace_eigenvalues
from support import OPEN_MPI, ROOT, committed_steps, run, started, wait_for

ADDRESSES = {"first": "10.77.0.1", "second": "10.77.0.2"}
SOLVE = ("solve", "laplace:60x61", "--lower", "0.1", "--upper", "1.0", "--transform", "invert", "--json", "--resume")

# Stands in for ssh. A host name of its own keeps MPI from sharing memory with the other host.
AGENT = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
case $1 in {first}) name=first ;; {second}) name=second ;; *) exit 255 ;; esac
shift
exec ip netns exec {prefix}$name unshare --uts sh -c "hostname $name; $*"
"""


class Hosts:
    def __init__(self, prefix, folder):
        self._prefix, agent, listing = prefix, folder / "ssh", folder / "hosts"
        agent.write_text(AGENT.format(prefix=prefix, **ADDRESSES))
        agent.chmod(0o700)
        listing.write_text("".join(f"{address}\n" for address in ADDRESSES.values()))
        open_mpi = {"plm_rsh_agent": agent, "orte_default_hostfile": listing, "btl": "tcp,self"}
        open_mpi |= {"plm_ssh_agent": agent, "prte_default_hostfile": listing}
        open_mpi |= {"rmaps_base_mapping_policy": "node", "rmaps_default_mapping_policy": "node"}
        self.settings = {
            f"{part}_MCA_{name}": str(value) for name, value in open_mpi.items() for part in ("OMPI", "PRTE")
        }

    def on_first(self, *words):
        enter = ("ip", "netns", "exec", f"{self._prefix}first", "unshare", "--uts", "sh", "-c")
        return [*enter, 'hostname first; exec "$@"', "sh", *map(str, words)]

    def link(self, state):
        subprocess.run(["ip", "-n", f"{self._prefix}second", "link", "set", "wire", state], check=True)

    def processes(self, name):
        return [int(pid) for pid in run(["ip", "netns", "pids", self._prefix + name]).stdout.split()]

    def bytes_received(self, name):
        listing = run(["ip", "-n", self._prefix + name, "-json", "-stats", "link", "show", "wire"]).stdout
        return json.loads(listing)[0]["stats64"]["rx"]["bytes"]

    def switch_off(self, name):
        for pid in self.processes(name):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


@pytest.fixture
def hosts(tmp_path):
    if not shutil.which("ip"):
        pytest.skip("the command ip, from iproute2, is missing")
    if not OPEN_MPI:
        pytest.skip("the hosts are named to Open MPI's launcher")
    prefix = f"eed{os.getpid()}"
    pair = Hosts(prefix, tmp_path)
    with ExitStack() as stack:
        for name in ADDRESSES:
            if (made := run(["ip", "netns", "add", prefix + name])).returncode:
                pytest.skip(f"network namespaces are not allowed here: {made.stderr.strip()}")
            stack.callback(run, ["ip", "netns", "delete", prefix + name])
            stack.callback(pair.switch_off, name)
        commands = [f"-n {prefix}first link add wire type veth peer name wire netns {prefix}second"]
        for name, address in ADDRESSES.items():
            steps = (f"address add {address}/30 dev wire", "link set wire up", "link set lo up")
            commands += [f"-n {prefix}{name} {step}" for step in steps]
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True)
        yield pair


@pytest.mark.parametrize("groups", [1, 2])
def test_a_lost_host_ends_the_job_and_a_resume_finishes_it(groups, hosts, tmp_path):
    out = tmp_path / "run"
    solve = hosts.on_first(ROOT / "launch/run", "-n", 2, *SOLVE, "--groups", groups, "--out", out)
    with started([*solve, "--batch", "2"], env=hosts.settings, cwd=tmp_path) as job:
        wait_for(lambda: committed_steps(out) >= 3 or job.poll() is not None)
        assert job.poll() is None, job.communicate()[1]
        hosts.link("down")  # first, so that no word of the loss gets through
        hosts.switch_off("second")
        job.communicate(timeout=60)
    assert job.returncode != 0 and not (out / "summary.json").exists()
    wait_for(lambda: not hosts.processes("first"), 10)
    hosts.link("up")
    before = hosts.bytes_received("second")
    resumed = run(solve, env=hosts.settings, cwd=tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    summary, values = json.loads(resumed.stdout), laplace_eigenvalues(60, 61, upper=1.0)
    np.testing.assert_allclose(summary["eigenvalues"], values[values >= 0.1], rtol=0, atol=1e-10)
    assert summary["resumed"] >= 3 and summary["completeness"]["proven"]
    assert hosts.bytes_received("second") - before > 10**6
    vectors = np.load(out / "eigenvectors.npy")
    assert np.linalg.norm(vectors.T @ vectors - np.eye(summary["count"])) < 1e-6
