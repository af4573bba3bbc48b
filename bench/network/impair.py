# Sends every UDP packet on loopback through a TUN device, and back late or not at all. It stands in for netem, which
# not every kernel has. Each line of input is a new "DELAY_MS JITTER_MS LOSS" for each direction.
import fcntl, heapq, os, random, select, struct, subprocess, sys, time

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000

if os.popen('ip -o link show up').read().strip():
    sys.exit('This needs a network namespace of its own.')
device = os.open('/dev/net/tun', os.O_RDWR)
fcntl.ioctl(device, TUNSETIFF, struct.pack('16sH', b'impair', IFF_TUN | IFF_NO_PI))
for setting in ('route_localnet', 'accept_local'):
    with open(f'/proc/sys/net/ipv4/conf/impair/{setting}', 'w') as file:
        file.write('1')
subprocess.run(['ip', '-batch', '-'], check=True, text=True, input='''
link set lo up
link set impair up txqueuelen 10000
route add default dev impair table 100
rule add pref 2 lookup local
rule del pref 0
rule add pref 1 iif lo ipproto udp lookup 100
''')
print('ready', flush=True)

delay_ms, jitter_ms, loss = 0.0, 0.0, 0.0
under_way: list[tuple[float, bytes]] = []
while True:
    wait = max(0, under_way[0][0] - time.monotonic()) if under_way else None
    readable = select.select([device, 0], [], [], wait)[0]
    if 0 in readable:
        line = os.read(0, 100)
        if not line:
            break
        delay_ms, jitter_ms, loss = map(float, line.split()[-3:])
    if device in readable:
        packet = os.read(device, 65536)
        if random.random() >= loss:
            heapq.heappush(under_way, (time.monotonic() + (delay_ms + random.random() * jitter_ms) / 1000, packet))
    while under_way and under_way[0][0] <= time.monotonic():
        os.write(device, heapq.heappop(under_way)[1])
