"""Plays jobs with parallel TCP, BitTorrent and UFTP. None encrypts or flushes, and no source is charged for hashing.

Each function gives, for each job, the seconds from its arrival until each receiver had the last byte.
"""

import asyncio
import contextlib
import socket
import subprocess
import time
from collections import defaultdict
from pathlib import Path

from quickcast_app.mininet_scripts.playback import on_time

BITTORRENT_PORT, BITTORRENT_PIECE = 6881, 1 << 15
UFTP_ANNOUNCEMENTS = "230.4.4.1"
UFTP_BLOCK = 1440  # the largest whose datagram, with TFMCC's fields, fits an MTU of 1,500


def tcp(network, jobs, congestion_control):
    """One connection to each receiver, all at once, with sendfile."""

    async def copy(job, site, began):
        loop = asyncio.get_running_loop()
        with network.inside(site):
            listener = socket.create_server((network.address(site), 0))
        with network.inside(job.request.source):
            out = socket.socket()
        out.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion_control.encode())
        out.setblocking(False)
        listener.setblocking(False)

        async def send():
            await loop.sock_connect(out, listener.getsockname())
            with (network.root(job.request.source) / job.path).open("rb") as original:
                await loop.sock_sendfile(out, original)

        async def receive():
            target = network.root(site) / job.path
            target.parent.mkdir(exist_ok=True)
            with (await loop.sock_accept(listener))[0] as connection, target.open("wb") as file:
                while file.tell() < job.size and (data := await loop.sock_recv(connection, 1 << 20)):
                    file.write(data)

        with listener, out:
            await asyncio.sleep(began + job.arrival - time.time())
            await asyncio.gather(send(), receive())
        return site, time.time() - began - job.arrival

    async def copy_all():
        began = time.time() + 0.5
        each_job = (
            asyncio.gather(*(copy(job, site, began) for site in job.request.receivers)) for job in jobs
        )
        return list(map(dict, await asyncio.gather(*each_job)))

    return asyncio.run(copy_all())


def bittorrent(network, jobs, congestion_control):
    """A private swarm for each job, in which everyone knows everyone from the start and nobody is choked."""
    import libtorrent

    unlimited = dict.fromkeys(["unchoke_slots_limit", "active_downloads", "active_seeds", "active_limit"], -1)
    off = [
        "enable_dht",
        "enable_lsd",
        "enable_upnp",
        "enable_natpmp",
        "enable_outgoing_utp",
        "enable_incoming_utp",
    ]
    tuning = {
        "connections_limit": 10_000,
        "connection_speed": 1000,
        "min_reconnect_time": 1,
        "tick_interval": 100,
    }
    tuning |= {
        "alert_mask": libtorrent.alert_category.status,
        "request_queue_time": 1,
        "smooth_connects": False,
    }
    sessions = {}
    for site in network.sites:
        with network.inside(site):  # its threads stay there
            Path("/proc/sys/net/ipv4/tcp_congestion_control").write_text(congestion_control)
            listening = {"listen_interfaces": f"{network.address(site)}:{BITTORRENT_PORT}"}
            sessions[site] = libtorrent.session(unlimited | dict.fromkeys(off, False) | tuning | listening)
    torrents = {}
    for job in jobs:
        files, original = libtorrent.file_storage(), network.root(job.request.source) / job.path
        libtorrent.add_files(files, str(original))
        torrent = libtorrent.create_torrent(files, BITTORRENT_PIECE, libtorrent.create_torrent.v1_only)
        torrent.set_priv(True)
        libtorrent.set_piece_hashes(torrent, str(original.parent))
        torrents[job.path] = libtorrent.bencode(torrent.generate())

    def start(job):
        swarm = [job.request.source, *job.request.receivers]
        for number, site in enumerate(swarm):
            order = libtorrent.add_torrent_params()
            order.ti = libtorrent.torrent_info(libtorrent.bdecode(torrents[job.path]))
            order.save_path = str((network.root(site) / job.path).parent)
            order.flags = 0 if number else libtorrent.torrent_flags.seed_mode
            order.peers = [(network.address(other), BITTORRENT_PORT) for other in swarm[:number]]
            sessions[site].add_torrent(order)

    waiting, times, began = (
        sorted(jobs, key=lambda job: -job.arrival),
        {job.path: {} for job in jobs},
        time.time(),
    )
    by_name = {Path(job.path).name: job for job in jobs}
    while any(len(times[job.path]) < len(job.request.receivers) for job in jobs):
        while waiting and began + waiting[-1].arrival <= time.time():
            start(waiting.pop())
        for site, session in sessions.items():
            for alert in session.pop_alerts():
                if isinstance(alert, libtorrent.torrent_finished_alert):
                    job = by_name[alert.torrent_name]
                    if site != job.request.source:
                        times[job.path].setdefault(site, time.time() - began - job.arrival)
        time.sleep(0.01)
    sessions.clear()  # which flushes the copies
    return [times[job.path] for job in jobs]


def _with_process_id(after):
    """UFTP draws a session's id from the second XOR its process id, and receivers ignore an id that is in use.

    Hosts that share one counter of processes would often collide. Ids that are 64 apart cannot within a minute.
    """
    script = f'echo {after} >/proc/sys/kernel/ns_last_pid; "$@"; exit'
    return ["unshare", "--pid", "--fork", "--kill-child", "sh", "-c", script, "sh"]


def uftp(network, jobs, options):
    """One session for each job, on a tree of its own that never changes."""
    identity = {site: f"0x{number:08x}" for number, site in enumerate(network.sites, start=1)}
    groups = {job.path: f"230.5.{number // 250}.{number % 250 + 1}" for number, job in enumerate(jobs)}
    network.add_trees([(groups[job.path], job.request.source, job.request.receivers) for job in jobs])
    network.add_trees([(UFTP_ANNOUNCEMENTS, site, set(network.sites) - {site}) for site in network.sites])
    with contextlib.ExitStack() as stack:

        def start(site, *command):
            line = [*network.on_host(site), *map(str, command)]
            process = stack.enter_context(subprocess.Popen(line))
            stack.callback(process.kill)
            return process

        for site in network.sites:
            with network.inside(site):
                Path("/proc/sys/net/ipv4/igmp_max_memberships").write_text("200")
            where = ["-I", network.address(site), "-U", identity[site], "-D", network.root(site)]
            start(site, "uftpd", "-d", "-q", "-x", 0, *where, "-K", "ec:prime256v1", "-B", 4 << 20)
        for site in network.sites:
            with network.inside(site):
                while "010404E6" not in Path("/proc/thread-self/net/igmp").read_text():  # UFTP_ANNOUNCEMENTS
                    time.sleep(0.05)
        senders, began = [], time.time()
        for number, job in enumerate(on_time(jobs, began), start=1):
            source = job.request.source
            # Naming the receivers ends the announcement as soon as they have all answered.
            who = ["-H", ",".join(identity[site] for site in job.request.receivers), "-P", groups[job.path]]
            tuning = [*options.split(), "-s", 50, "-b", UFTP_BLOCK, "-B", 4 << 20]
            files = ["-D", job.path, network.root(source) / job.path]
            line = ["uftp", "-x", 0, "-I", network.address(source), *who, *tuning, *files]
            senders.append(start(source, *_with_process_id(64 * number), *line))
        for sender in senders:
            sender.wait()
    # A receiver closes its file as soon as it is whole, so the closing handshake is not counted.
    times = defaultdict(dict)
    for job in jobs:
        for site in job.request.receivers:
            with contextlib.suppress(FileNotFoundError):
                times[job.path][site] = (network.root(site) / job.path).stat().st_ctime - began - job.arrival
    return [times[job.path] for job in jobs]
