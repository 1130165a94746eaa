"""Mounts one folder on another as a poor network file system would: slow, and with no locks.

Usage: poor_file_system.py FOLDER MOUNT N. Every Nth call that only reads fails, and prints a line.
"""

import errno
import itertools
import os
import sys
import time

import mfusepy

STAT = "st_mode", "st_ino", "st_nlink", "st_uid", "st_gid", "st_size", "st_blocks"


class Poor(mfusepy.Operations):
    use_ns = True

    def __init__(self, folder, every):
        self.folder, self.every, self.calls = folder, every, itertools.count(1)

    def waver(self, call):
        if self.every and next(self.calls) % self.every == 0:
            print("failed:", call, flush=True)
            raise OSError(errno.EIO, call)

    def getattr(self, path, descriptor=None):
        found = os.fstat(descriptor) if descriptor else os.lstat(self.folder + path)
        return {name: getattr(found, name) for name in STAT}

    def statfs(self, path):
        found = os.statvfs(self.folder)
        return {name: getattr(found, name) for name in ("f_bsize", "f_blocks", "f_bavail")}

    def readdir(self, path, descriptor):
        self.waver("readdir")
        return [".", "..", *os.listdir(self.folder + path)]

    def read(self, path, size, offset, descriptor):
        self.waver("read")
        return os.pread(descriptor, size, offset)

    def write(self, path, data, offset, descriptor):
        time.sleep(0.002)
        return os.pwrite(descriptor, data, offset)

    def fsync(self, path, only_data, descriptor):
        time.sleep(0.02)

    def lock(self, *_):
        raise OSError(errno.ENOLCK, "lock")

    def flock(self, *_):
        raise OSError(errno.ENOLCK, "flock")

    def open(self, path, flags):
        return os.open(self.folder + path, flags)

    def create(self, path, mode, flags):
        return os.open(self.folder + path, flags, mode)

    def release(self, path, descriptor):
        os.close(descriptor)

    def truncate(self, path, length, descriptor=None):
        os.truncate(self.folder + path, length)

    def rename(self, old, new):
        os.rename(self.folder + old, self.folder + new)

    def unlink(self, path):
        os.unlink(self.folder + path)

    def mkdir(self, path, mode):
        os.mkdir(self.folder + path, mode)

    def rmdir(self, path):
        os.rmdir(self.folder + path)


if __name__ == "__main__":
    folder, mount, every = sys.argv[1:]
    mfusepy.FUSE(Poor(folder, int(every)), mount, foreground=True, direct_io=True)
