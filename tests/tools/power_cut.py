"""Shuts the file systems at some mount points down with no flush, as a power cut does."""
import fcntl
import os
import struct
import sys

FS_IOC_SHUTDOWN, NO_LOG_FLUSH = 0x8004587D, 2

for path in sys.argv[1:]:
    fcntl.ioctl(os.open(path, os.O_RDONLY), FS_IOC_SHUTDOWN, struct.pack("I", NO_LOG_FLUSH))
