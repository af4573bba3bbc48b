"""A libtorrent peer on loopback, with every way of finding other hosts switched off.

seed FOLDER          seeds FOLDER/payload, and prints its magnet link
leech MAGNET FOLDER  fetches into FOLDER/payload, prints the seconds that it took, and exits
"""

import os
import sys
import time

import libtorrent as lt

session = lt.session({
    'listen_interfaces': '127.0.0.1:0',
    'outgoing_interfaces': '127.0.0.1',
    'enable_dht': False,
    'dht_bootstrap_nodes': '',
    'enable_lsd': False,
    'enable_upnp': False,
    'enable_natpmp': False,
    'enable_outgoing_utp': False,
    'enable_incoming_utp': False,
    'allow_multiple_connections_per_ip': True,
    'out_enc_policy': int(lt.enc_policy.disabled),
})


def run_until_whole(params, folder):
    params.save_path = folder
    params.flags &= ~(lt.torrent_flags.auto_managed | lt.torrent_flags.paused)
    handle = session.add_torrent(params)
    began = None
    while not handle.status().is_seeding:
        # libtorrent dials on a timer, so the clock starts at the connection.
        if began is None and handle.status().num_peers > 0:
            began = time.monotonic()
        time.sleep(0.01)
    return handle, time.monotonic() - (began or time.monotonic())


def seed(folder):
    files = lt.file_storage()
    files.add_file('payload', os.path.getsize(os.path.join(folder, 'payload')))
    torrent = lt.create_torrent(files, 256 * 1024, lt.create_torrent.v2_only)
    lt.set_piece_hashes(torrent, folder)
    params = lt.add_torrent_params()
    params.ti = lt.torrent_info(torrent.generate())
    handle, _ = run_until_whole(params, folder)
    print(f'magnet:?xt=urn:btmh:1220{handle.info_hashes().v2}&x.pe=127.0.0.1:{session.listen_port()}', flush=True)
    while True:
        time.sleep(60)


def leech(magnet, folder):
    _, seconds = run_until_whole(lt.parse_magnet_uri(magnet), folder)
    print(seconds, flush=True)


{'seed': seed, 'leech': leech}[sys.argv[1]](*sys.argv[2:])
