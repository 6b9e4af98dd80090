//! Shared locks on single bytes of a file. They belong to the open file, so the kernel drops them
//! when a process dies, and they do not disturb the locks that SQLite takes.

use std::{fs::File, io, ops::Range, path::Path};

pub(super) struct ByteLocks(File);

enum Request {
    Take,
    Free,
    FindOthers,
}

impl ByteLocks {
    /// `None` on a system or a file system that has no such locks.
    pub(super) fn open(path: &Path) -> Option<Self> {
        let locks = Self(File::open(path).ok()?);
        locks.others_hold(0..1).ok().and(Some(locks))
    }

    pub(super) fn take(&self, byte: i64) -> io::Result<()> {
        control(&self.0, Request::Take, byte..byte + 1).map(drop)
    }

    pub(super) fn free(&self, bytes: Range<i64>) -> io::Result<()> {
        control(&self.0, Request::Free, bytes).map(drop)
    }

    /// Whether any of these bytes is locked through another open file.
    pub(super) fn others_hold(&self, bytes: Range<i64>) -> io::Result<bool> {
        control(&self.0, Request::FindOthers, bytes)
    }
}

std::cfg_select! {
    all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")) => {
        fn control(file: &File, request: Request, bytes: Range<i64>) -> io::Result<bool> {
            use nix::{fcntl::{FcntlArg, fcntl}, libc};

            let kind = match request {
                Request::Take => libc::F_RDLCK,
                Request::Free => libc::F_UNLCK,
                Request::FindOthers => libc::F_WRLCK,
            };
            let mut lock = libc::flock {
                l_type: kind as i16,
                l_whence: libc::SEEK_SET as i16,
                l_start: bytes.start,
                l_len: bytes.end - bytes.start,
                l_pid: 0,
            };
            match request {
                Request::FindOthers => fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?,
                Request::Take | Request::Free => fcntl(file, FcntlArg::F_OFD_SETLK(&lock))?,
            };
            Ok(lock.l_type != libc::F_UNLCK as i16)
        }
    }
    _ => {
        fn control(_: &File, _: Request, _: Range<i64>) -> io::Result<bool> {
            Err(io::ErrorKind::Unsupported.into())
        }
    }
}
