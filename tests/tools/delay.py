"""A cable with a delay: passes frames between two new TAP devices.

Usage: delay.py NAME NAME MILLISECONDS LOSS. It drops the share LOSS of the frames each way, at
random. It needs no netem, which some kernels lack.
"""

import collections
import fcntl
import os
import random
import select
import struct
import sys
import time

TUNSETIFF = 0x400454CA
TAP_WITHOUT_INFO = 0x0002 | 0x1000
MOST_FRAMES = 20_000


def tap(name):
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITHOUT_INFO))
    return device


def main():
    one, other, delay = tap(sys.argv[1]), tap(sys.argv[2]), float(sys.argv[3]) / 1000
    loss = float(sys.argv[4])
    far_end, travelling = {one: other, other: one}, collections.deque(maxlen=MOST_FRAMES)
    while True:
        wait = max(0, travelling[0][0] - time.monotonic()) if travelling else None
        for device in select.select([one, other], [], [], wait)[0]:
            try:
                for _ in range(64):
                    frame = os.read(device, 65536)
                    if random.random() >= loss:
                        travelling.append((time.monotonic() + delay, far_end[device], frame))
            except BlockingIOError:
                pass
        while travelling and travelling[0][0] <= time.monotonic():
            _, device, frame = travelling.popleft()
            try:
                os.write(device, frame)
            except OSError:
                pass  # The device is down, so the frame is lost, as on a cable.


main()
