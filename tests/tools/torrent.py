"""libtorrent as a peer on loopback, with everything that would reach further turned off.

torrent.py seed FILE TORRENT IP:PORT   makes the torrent, prints a line, and seeds until killed
torrent.py get TORRENT IP:PORT FOLDER  downloads from that peer, and prints the seconds taken
torrent.py web TORRENT FOLDER          downloads from its web seeds, and prints the DID in it
"""

import os
import sys
import time

import libtorrent


def start(listen, torrent, folder, flags=0):
    settings = {
        "listen_interfaces": listen,
        "enable_dht": False,
        "enable_lsd": False,
        "enable_upnp": False,
        "enable_natpmp": False,
        "enable_incoming_utp": False,
        "enable_outgoing_utp": False,
        "alert_mask": libtorrent.alert.category_t.status_notification,
    }
    session, wanted = libtorrent.session(settings), libtorrent.add_torrent_params()
    wanted.ti, wanted.save_path, wanted.flags = libtorrent.torrent_info(torrent), folder, flags
    return session, session.add_torrent(wanted)


def wait_until_whole(session, handle):
    while not handle.status().is_seeding:
        session.wait_for_alert(100)
        session.pop_alerts()


def seed(path, torrent, listen):
    files, folder = libtorrent.file_storage(), os.path.dirname(path)
    libtorrent.add_files(files, path)
    maker = libtorrent.create_torrent(files, flags=libtorrent.create_torrent.v1_only)
    libtorrent.set_piece_hashes(maker, folder)
    with open(torrent, "wb") as out:
        out.write(libtorrent.bencode(maker.generate()))
    session, handle = start(listen, torrent, folder)
    wait_until_whole(session, handle)
    print("seeding", flush=True)
    time.sleep(3600)


def get(torrent, peer, folder):
    started = time.monotonic()
    session, handle = start("127.0.0.1:0", torrent, folder)
    host, port = peer.rsplit(":", 1)
    handle.connect_peer((host, int(port)))
    wait_until_whole(session, handle)
    print(time.monotonic() - started)


def web(torrent, folder):
    wait_until_whole(*start("127.0.0.1:0", torrent, folder))
    with open(torrent, "rb") as file:
        sys.stdout.buffer.write(libtorrent.bdecode(file.read())[b"info"][b"ns-metadata"])


{"seed": seed, "get": get, "web": web}[sys.argv[1]](*sys.argv[2:])
